"""What a node counts.

The request path only adds to plain numbers. Reports and metrics read them later.
"""

from bisect import bisect_left
from collections import defaultdict, deque
from typing import Any

from infida.node.exchange.answer import Answer

LATENCY_BOUNDS_MS = (2.5, 5, 10, 25, 50, 75, 100, 150, 250, 500, 1000, 2500, 10_000)
_RECENT_SECONDS = 3.0


class Counters:
    def __init__(self) -> None:
        self.requests: defaultdict[tuple[str, str], int] = defaultdict(int)
        """This counts the requests that entered here, by task and outcome."""
        self.answered_by: defaultdict[str, int] = defaultdict(int)
        self.inferences: defaultdict[tuple[str, str], int] = defaultdict(int)
        self.audit_runs: defaultdict[tuple[str, str], int] = defaultdict(int)
        """These are the `inferences` that audits have run. `audit_ms` is their time."""
        self.audit_ms: defaultdict[tuple[str, str], float] = defaultdict(float)
        self.forwarded: defaultdict[str, int] = defaultdict(int)
        self.latency_buckets = [0] * (len(LATENCY_BOUNDS_MS) + 1)
        self.latency_ms = 0.0
        self.task_latency_ms: defaultdict[str, float] = defaultdict(float)
        self.accuracy = 0.0
        self.cost_ms = 0.0
        self.repository_cost_ms = 0.0
        self._samples: deque[tuple[float, dict[str, Any]]] = deque()

    def answered(
        self, task: str, answers: list[Answer], alpha: float, repository_ms: float | None
    ) -> None:
        """Count requests that entered here, and that one model has answered for one task."""
        first, count, buckets = answers[0], len(answers), self.latency_buckets
        latency_ms = 0.0
        for answer in answers:
            latency_ms += answer.total_ms
            buckets[bisect_left(LATENCY_BOUNDS_MS, answer.total_ms)] += 1
        cost = latency_ms + count * alpha * (100.0 - first.accuracy)
        self.requests[task, "ok"] += count
        self.answered_by[first.node] += count
        self.latency_ms += latency_ms
        self.task_latency_ms[task] += latency_ms
        self.accuracy += count * first.accuracy
        self.cost_ms += cost
        self.repository_cost_ms += cost if repository_ms is None else count * repository_ms

    def audited(self, answer: Answer) -> None:
        """Count a run of a model here for an audit, whichever node has asked for it."""
        key = answer.task, answer.variant
        self.inferences[key] += 1
        self.audit_runs[key] += 1
        self.audit_ms[key] += answer.inference_ms

    def sample(self, now: float) -> None:
        """Remember the totals, so that `recent` has something to subtract."""
        self._samples.append((now, self._totals()))
        while self._samples[0][0] < now - _RECENT_SECONDS:
            self._samples.popleft()

    def recent(self, now: float) -> dict[str, Any]:
        """Return the rates and means over the last few seconds."""
        totals = self._totals()
        then, before = self._samples[0] if self._samples else (now, totals)
        seconds = max(now - then, 1e-3)

        def rates(key: str) -> dict[str, float]:
            steps = {name: n - before[key].get(name, 0) for name, n in totals[key].items()}
            return {name: round(step / seconds, 2) for name, step in steps.items() if step}

        answered = totals["outcomes"].get("ok", 0) - before["outcomes"].get("ok", 0)
        means = {
            key: round((totals[key] - before[key]) / answered, 2) if answered else None
            for key in ("latency_ms", "accuracy", "gain_ms")
        }
        return {
            "entered_rps": rates("outcomes"),
            "answered_by_rps": rates("answered_by"),
            "forwarded_rps": rates("forwarded"),
            "served_rps": round((totals["served"] - before["served"]) / seconds, 2),
            **means,
        }

    def _totals(self) -> dict[str, Any]:
        outcomes: defaultdict[str, int] = defaultdict(int)
        for (_, outcome), count in self.requests.items():
            outcomes[outcome] += count
        return {
            "outcomes": outcomes,
            "answered_by": dict(self.answered_by),
            "forwarded": dict(self.forwarded),
            "served": sum(self.inferences.values()) - sum(self.audit_runs.values()),
            "latency_ms": self.latency_ms,
            "accuracy": self.accuracy,
            "gain_ms": self.repository_cost_ms - self.cost_ms,
        }
