"""Logging and counting the nodes that this one refuses."""

import math
from collections import Counter
from collections.abc import Container, Iterator

from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

from infida.node.config.credentials import NODE_KEY, PEER_SECRET
from infida.node.exchange.errors import RequestError
from infida.node.telemetry.logs import log
from infida_base import clock

_LOG_SECONDS = 60.0
# This is longer than a refused node waits between two attempts.
_PROBLEM_SECONDS = 20.0
_MOST_PROBLEMS = 10
# This text does not say which check failed, so that a stranger cannot learn the nodes' names.
NOT_A_NODE = (
    f"only nodes in this node's network file may use this route, with their {NODE_KEY} if the file "
    f"has one, and else with the same {PEER_SECRET}"
)


class Refused(RequestError):
    def __init__(
        self, status: int, node: str, kind: str, reason: str, is_proven: bool = False
    ) -> None:
        """`node` is the name that the caller gave, and may be any text.

        `is_proven` says that the caller is no stranger. Only then may a node's state change.
        """
        super().__init__(status, NOT_A_NODE if status == 401 else f"refused, since {reason}")
        self.node, self.kind, self.reason, self.is_proven = node, kind, reason, is_proven


class Refusals(Collector):
    def __init__(self, here: str, known: Container[str]) -> None:
        """All names outside `known` count as one, so strangers cannot fill the log or metrics."""
        self._here, self._known = here, known
        self._counts: Counter[tuple[str, str]] = Counter()
        self._logged_at: dict[tuple[str, str], float] = {}
        self._latest: dict[str, tuple[float, str]] = {}

    def record(self, refused: Refused) -> None:
        now, name = clock.now(), refused.node if refused.node in self._known else ""
        self._counts[name, refused.kind] += 1
        # The quotes of `repr` keep a caller's line breaks out of the log.
        caller = repr(refused.node[:100]) if refused.node else "a caller that gave no name"
        line = f"refused {caller}: {refused.reason[:300].encode('unicode_escape').decode()}"
        if name and refused.is_proven:
            self._latest[name] = now, line
        if now > self._logged_at.get((name, refused.kind), -math.inf) + _LOG_SECONDS:
            self._logged_at[name, refused.kind] = now
            log.warning("%s", line)

    def problems(self) -> list[str]:
        since = clock.now() - _PROBLEM_SECONDS
        lines = [line for when, line in self._latest.values() if when > since]
        more = len(lines) - _MOST_PROBLEMS
        if more > 0:
            return [*lines[:_MOST_PROBLEMS], f"refused {more} more nodes"]
        return lines

    def collect(self) -> Iterator[Metric]:
        meaning, labels = "Requests of other nodes that were refused.", ["node", "peer", "reason"]
        family = CounterMetricFamily("infida_peer_refusals", meaning, labels=labels)
        for (peer, kind), count in self._counts.items():
            family.add_metric([self._here, peer, kind], count)
        yield family
