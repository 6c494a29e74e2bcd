"""Counting requests, for the metrics and for the policy.

Answers are stored and then counted in batches. On a node that wakes for single requests, the
counting code would otherwise be loaded into the processor's cache again for each of them.
"""

from collections import defaultdict

from infida.node.exchange.answer import Answer
from infida.node.routing.table import Table
from infida.node.telemetry.counters import Counters
from infida.node.telemetry.slot_counts import Fate, SlotCounts
from infida_base import clock

_BATCH = 256
_Via = tuple[str, ...]


class Accounting:
    """Reading `counters` or `slot_counts` first counts the stored answers."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._counters, self._slot_counts = Counters(), SlotCounts()
        self._uncounted: list[tuple[Table, _Via, Answer, float, bool]] = []

    @property
    def counters(self) -> Counters:
        self._count_stored()
        return self._counters

    @property
    def slot_counts(self) -> SlotCounts:
        self._count_stored()
        return self._slot_counts

    def answered(self, table: Table, via: _Via, answer: Answer, now: float, demand: bool) -> None:
        """`demand` is false for a request that is already counted as such, or as a need."""
        self._uncounted.append((table, via, answer, now, demand))
        if len(self._uncounted) == _BATCH:
            self._count_stored()

    def unserved(self, table: Table, via: _Via, requests: int = 1) -> None:
        entry = via[0] if via else self._name
        self._slot_counts.count(table.task.name, entry, "unserved", None, requests)
        self._slot_counts.last_seen[table.task.name] = clock.now()

    def forwarded(self, peer: str) -> None:
        self._counters.forwarded[peer] += 1

    def served(self, table: Table, via: _Via, answers: list[Answer], demand: bool) -> None:
        """Count the work of one model, whether or not its answers went to the client."""
        fate: Fate = "elsewhere"
        first, variant = answers[0], None
        if first.node == self._name and (held := table.local.get(first.variant)):
            variant = first.variant
            waits = [answer.queue_ms for answer in answers if not answer.is_counted]
            held.queue.joined(table.task.name, len(waits), sum(waits))
            self._counters.inferences[table.task.name, variant] += len(waits)
            model = held.item.model
            costlier = model.inference_ms + table.inaccuracy_ms(model) > table.cost_above_ms()
            # A first look runs here by choice, so it does not show that the way up is full.
            fate = "overflow" if costlier and not table.task.escalate else "here"
        if demand:
            entry = via[0] if via else self._name
            self._slot_counts.count(table.task.name, entry, fate, variant, len(answers))
            self._slot_counts.count_runs(table.task.name, [answer.runs for answer in answers])

    def _count_stored(self) -> None:
        uncounted, self._uncounted = self._uncounted, []
        alike: defaultdict[tuple[Table, _Via, str, str, bool], list[Answer]] = defaultdict(list)
        for table, via, answer, when, demand in uncounted:
            self._slot_counts.last_seen[table.task.name] = when - answer.total_ms / 1000
            alike[table, via, answer.node, answer.variant, demand].append(answer)
        for (table, via, _, _, demand), answers in alike.items():
            self.served(table, via, answers, demand)
            if not via:
                self._counters.answered(
                    table.task.name, answers, table.alpha, table.repository_cost_ms
                )
