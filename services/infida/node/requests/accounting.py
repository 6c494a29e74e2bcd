"""Counting requests, for the metrics and for the policy.

Answers are stored and then counted in batches. On a node that wakes for single requests, the
counting code would otherwise be loaded into the processor's cache again for each of them.
"""

from infida.node.answer import Answer
from infida.node.requests.ranking import Ranking
from infida.node.telemetry.counters import Counters
from infida.node.telemetry.slot_counts import SlotCounts

_BATCH = 256


class Accounting:
    """Reading `counters` or `slot_counts` first counts the stored answers."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._counters, self._slot_counts = Counters(), SlotCounts()
        self._uncounted: list[tuple[Ranking, tuple[str, ...], Answer, float]] = []

    @property
    def counters(self) -> Counters:
        self._count_stored()
        return self._counters

    @property
    def slot_counts(self) -> SlotCounts:
        self._count_stored()
        return self._slot_counts

    def answered(self, ranking: Ranking, via: tuple[str, ...], answer: Answer, now: float) -> None:
        self._uncounted.append((ranking, via, answer, now))
        if len(self._uncounted) == _BATCH:
            self._count_stored()

    def forwarded(self, peer: str) -> None:
        self._counters.forwarded[peer] += 1

    def refused(self, task: str, via: tuple[str, ...], now: float) -> None:
        self._slot_counts.count(task, via[0] if via else self._name, None, now)

    def _count_stored(self) -> None:
        name, counters, slot_counts = self._name, self._counters, self._slot_counts
        uncounted, self._uncounted = self._uncounted, []
        for ranking, via, answer, when in uncounted:
            own_variant = answer.variant if answer.node == name else None
            if own_variant is not None:
                ranking.local[own_variant].queue.joined(answer.queue_ms)
                counters.inferences[ranking.task, own_variant] += 1
            slot_counts.count(ranking.holder, via[0] if via else name, own_variant, when)
            if not via:
                counters.answered(answer, ranking.alpha, ranking.repository_cost_ms)
