"""Answered requests, noted as they end and counted later, many at a time.

A node that wakes for one request finds none of its code in the processor's caches. Counting is
the part of the request path that can wait until it is worth fetching.
"""

from infida.node.counters import Counters
from infida.node.demand import SlotCounts
from infida.node.query import Answer
from infida.node.routes import Route

_MOST_UNCOUNTED = 256


class Journal:
    """Whoever gets `counters` or `demand` from here finds them up to date."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._counters, self._demand = Counters(), SlotCounts()
        self._uncounted: list[tuple[Route, tuple[str, ...], Answer, float]] = []

    @property
    def counters(self) -> Counters:
        self.catch_up()
        return self._counters

    @property
    def demand(self) -> SlotCounts:
        self.catch_up()
        return self._demand

    def answered(self, route: Route, via: tuple[str, ...], answer: Answer, now: float) -> None:
        self._uncounted.append((route, via, answer, now))
        if len(self._uncounted) == _MOST_UNCOUNTED:
            self.catch_up()

    def forwarded(self, peer: str) -> None:
        self._counters.forwarded[peer] += 1

    def refused(self, task: str, via: tuple[str, ...], now: float) -> None:
        self._demand.count(task, via[0] if via else self._name, None, now)

    def catch_up(self) -> None:
        name, counters, demand = self._name, self._counters, self._demand
        uncounted, self._uncounted = self._uncounted, []
        for route, via, answer, when in uncounted:
            task, timing, own_variant = route.task, answer["timing_ms"], None
            if answer["node"] == name:
                own_variant = answer["variant"]
                route.local[own_variant].queue.joined(timing["queue"])
                counters.inferences[task, own_variant] += 1
            demand.count(task, via[0] if via else name, own_variant, when)
            if not via:
                counters.answered(answer, timing["total"], route.alpha, route.repository_cost_ms)
