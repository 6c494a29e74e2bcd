"""Counting requests, for the metrics and for the policy.

Answers are stored and then counted in batches. On a node that wakes for single requests, the
counting code would otherwise be loaded into the processor's cache again for each of them.
"""

from collections import defaultdict

from infida.node.answer import Answer
from infida.node.requests.ranking import Ranking
from infida.node.telemetry.counters import Counters
from infida.node.telemetry.slot_counts import SlotCounts

_BATCH = 256
# A ranking, the nodes passed so far, and the node and variant that answered.
_Kind = tuple[Ranking, tuple[str, ...], str, str]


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
        self._slot_counts.count(task, via[0] if via else self._name, None, 1)
        self._slot_counts.last_seen[task] = now

    def _count_stored(self) -> None:
        name, counters, slot_counts = self._name, self._counters, self._slot_counts
        uncounted, self._uncounted = self._uncounted, []
        alike: defaultdict[_Kind, list[Answer]] = defaultdict(list)
        for ranking, via, answer, when in uncounted:
            slot_counts.last_seen[ranking.holder] = when
            alike[ranking, via, answer.node, answer.variant].append(answer)
        for (ranking, via, node, variant), answers in alike.items():
            own_variant, count = variant if node == name else None, len(answers)
            if own_variant is not None:
                ranking.local[variant].queue.joined(count, sum([a.queue_ms for a in answers]))
                counters.inferences[ranking.task, variant] += count
            slot_counts.count(ranking.holder, via[0] if via else name, own_variant, count)
            if not via:
                counters.answered(answers, ranking.alpha, ranking.repository_cost_ms)
