"""What became of the requests that entered here in the last minutes, by task and family."""

from collections import deque
from typing import NamedTuple

from infida.node.node import Node
from infida.node.status.messages import WorkRow
from infida_base import clock

WINDOW_SECONDS = 300
_BUCKET_SECONDS = 10.0
_LEAST_FAILURES, _LEAST_FAILED_SHARE = 5, 0.01


class _Tally(NamedTuple):
    answered: int = 0
    failed: int = 0
    latency_ms: float = 0.0

    def plus(self, other: "_Tally", sign: int = 1) -> "_Tally":
        return _Tally(
            self.answered + sign * other.answered,
            self.failed + sign * other.failed,
            self.latency_ms + sign * other.latency_ms,
        )


_NOTHING = _Tally()


def _family(node: Node, task: str) -> str:
    spec = node.network.tasks.get(task)
    return spec.models if spec else ""


class Work:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._counted: dict[str, _Tally] = {}
        self._buckets: deque[tuple[float, dict[tuple[str, str], _Tally]]] = deque()
        self._sums: dict[tuple[str, str], _Tally] = {}
        """These are the sums over all buckets."""

    def sample(self) -> None:
        """Add the requests since the last call.

        Call this every few seconds, because they are counted for the family that their task has
        now.
        """
        counters, now, buckets = self._node.accounting.counters, clock.now(), self._buckets
        requests = counters.requests
        for task in {task for task, _ in requests}:
            failed = requests.get((task, "failed"), 0) + requests.get((task, "shed"), 0)
            total = _Tally(requests.get((task, "ok"), 0), failed, counters.task_latency_ms[task])
            if any(step := total.plus(self._counted.get(task, _NOTHING), -1)):
                self._counted[task] = total
                if not buckets or now > buckets[-1][0] + _BUCKET_SECONDS:
                    buckets.append((now, {}))
                key, bucket = (task, _family(self._node, task)), buckets[-1][1]
                for sums in (bucket, self._sums):
                    sums[key] = step.plus(sums.get(key, _NOTHING))
        while buckets and buckets[0][0] < now - WINDOW_SECONDS:
            for key, tally in buckets.popleft()[1].items():
                left = self._sums.pop(key, _NOTHING).plus(tally, -1)
                if left.answered or left.failed:
                    self._sums[key] = left

    def rows(self) -> list[WorkRow]:
        """Return a row for each task and family.

        A request that was refused before its task was known is counted under an empty task name.
        """
        self.sample()
        return [
            {
                "task": task,
                "family": family,
                "answered": answered,
                "failed": failed,
                "latency_ms": round(latency_ms / answered, 1) if answered else None,
            }
            for (task, family), (answered, failed, latency_ms) in sorted(self._sums.items())
        ]


def failures(rows: list[WorkRow]) -> list[str]:
    """Return a problem for each row that has more than a few failures."""
    problems = []
    for row in rows:
        failed, total = row["failed"], row["failed"] + row["answered"]
        if failed >= max(_LEAST_FAILURES, _LEAST_FAILED_SHARE * total):
            which = f" for '{row['task']}'" if row["task"] else ""
            minutes = WINDOW_SECONDS // 60
            problems.append(f"{failed} of {total} requests{which} failed in the last {minutes} min")
    return problems
