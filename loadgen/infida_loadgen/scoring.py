"""Counting each request's outcome under the second in which the request was due."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

import orjson

from infida_base.http.client import NO_ANSWER
from infida_base.http.proxy_errors import proxy_error
from infida_loadgen.tally import Tally, bucket
from infida_loadgen.target import Target

Ending = tuple[int, float, float, int, bytes]
"""How a request ended: its type, its due time, its latency in seconds, the status and the body."""

# Parsing answers in batches is cheaper, but a large batch would delay the next request.
_MOST_UNREAD = 128


class Scorer:
    def __init__(
        self,
        target: Target,
        types: Sequence[tuple[str, str]],
        repository_costs: Mapping[tuple[str, str], float],
    ) -> None:
        self._alphas = [target.alphas[task] for task, _ in types]
        self._entries = [entry for _, entry in types]
        self._types = types
        self._accuracies = target.accuracies
        self._baselines = [repository_costs.get(kind) for kind in types]
        self._seconds: defaultdict[int, Tally] = defaultdict(Tally)
        self._unread: list[Ending] = []

    def late(self, due: float) -> None:
        self._seconds[math.floor(due)].late += 1

    def not_sent(self, due: float, reason: str) -> None:
        tally = self._seconds[math.floor(due)]
        tally.scheduled += 1
        tally.failures[reason] += 1

    def ended(self, ending: Ending) -> None:
        self._unread.append(ending)
        if len(self._unread) == _MOST_UNREAD:
            self._read()

    def take(self) -> dict[int, Tally]:
        """Return the counts since the last call, by the second in which the requests were due."""
        self._read()
        seconds, self._seconds = self._seconds, defaultdict(Tally)
        return dict(seconds)

    def count(self, tally: Tally, kind: int, seconds: float, status: int, body: bytes) -> None:
        tally.scheduled += 1
        if status == 200:
            self._score(tally, kind, seconds * 1000, body)
        elif status == 503:
            tally.shed += 1
            tally.refusals[_reason(body)] += 1
            tally.refusal_latencies[bucket(seconds * 1000)] += 1
        elif status == NO_ANSWER:
            tally.failures[body.decode()] += 1
        else:
            from_proxy = not body.startswith(b"{") and proxy_error(status)
            tally.failures[from_proxy or f"HTTP {status}"] += 1

    def _read(self) -> None:
        for kind, due, seconds, status, body in self._unread:
            self.count(self._seconds[math.floor(due)], kind, seconds, status, body)
        self._unread.clear()

    def _score(self, tally: Tally, kind: int, latency_ms: float, body: bytes) -> None:
        try:
            answer = orjson.loads(body)
            node, variant, accuracy = answer["node"], answer["variant"], answer["accuracy"]
            if self._accuracies:
                accuracy = self._accuracies.get((*self._types[kind], variant), accuracy)
        except (ValueError, KeyError, TypeError):
            tally.failures["an answer that is not infida's"] += 1
            return
        tally.ok += 1
        tally.latency_ms += latency_ms
        tally.accuracy += accuracy
        tally.latencies[bucket(latency_ms)] += 1
        tally.served_by[node] += 1
        tally.variants[variant] += 1
        tally.at_entry += node == self._entries[kind]
        cost_ms = latency_ms + self._alphas[kind] * (100 - accuracy)
        tally.cost_ms += cost_ms
        if (baseline := self._baselines[kind]) is not None:
            tally.gain_ms += baseline - cost_ms
            tally.gained += 1


@lru_cache(maxsize=256)
def _reason(body: bytes) -> str:
    """Return a refusal's message without the task's name, so that similar ones count together."""
    try:
        message = str(orjson.loads(body)["error"])
    except (ValueError, KeyError, TypeError):
        return proxy_error(503) or "HTTP 503"
    return re.sub("'[^']*'", "the task", message.removesuffix("; try again in a second"))[:200]
