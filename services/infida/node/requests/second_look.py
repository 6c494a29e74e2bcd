"""What a second look at a doubtful frame costs and gains, for tasks with `escalate`.

A model here answers first. A better model's usual lead is the gap between their accuracies. For
this frame the lead is taken to grow with the square root of the first model's doubt. A better
option costs its time, less alpha times that lead, and it is taken only if that is below zero.
Where there is room for only some frames, the rank of the frame's doubt takes the place of the
random number, so the most doubtful get that room.
"""

import math
from collections.abc import Hashable
from dataclasses import replace

from infida.node import tuning
from infida.node.exchange.answer import Answer
from infida.node.exchange.query import Head
from infida.node.requests.admission import Request
from infida.node.requests.escalations import Escalations
from infida.node.routing.options import Option, by_cost
from infida.node.routing.table import Table
from infida_models.scales import off_scale


class SecondLook:
    def __init__(
        self,
        escalations: Escalations,
        table: Table,
        option: Option,
        first: Answer,
        head: Head,
        request: Request,
    ) -> None:
        """`option` is the one that gave the `first` answer, and it was chosen from `table`."""
        self.first, self.first_option = first, option
        self._escalations, self._table, self._query = escalations, table, head.query
        self.doubt = escalations.judge(
            table.task.name, _judged_with(table, first), first.doubt or 0.0
        )
        allowed = (head.query.max_latency_ms - head.rtt_ms - tuning.SPARE_MS) / 1000
        self.ends_at = min(request.deadline - tuning.POLL_SECONDS, request.started + allowed)
        """The client gets the first answer if no better one has come by then."""
        # If the request asks for tiles, the better model looks as closely as the first one did.
        tiles = first.tiles > 0 if head.query.tiles else head.query.tiles
        # The nodes above must not escalate again, and `ends_at` takes care of the latency.
        query = replace(head.query, escalate=False, max_latency_ms=math.inf, tiles=tiles)
        self.head = replace(head, query=query)
        self.outcome = "failed"
        """This says why the client gets the first answer, if no better one comes."""

    def better_options(self, table: Table) -> list[Option]:
        """Return the options whose lead on this frame is worth more than their time."""
        if table.variants != self._table.variants:
            # An edit has given the task other models, whose answers would not fit the first.
            return []
        per_point_ms, first = table.alpha * self.doubt.weight, table.accuracy_of_answer(self.first)
        found = []
        for option in table.options:
            if option.lane and option.offer.variant == self.first.variant:
                continue
            time_ms = option.offer.latency_ms + option.offer.lag_ms + option.delay_ms
            if (cost_ms := time_ms - per_point_ms * (option.site_accuracy - first)) < 0:
                found.append(replace(option, cost_ms=cost_ms))
        return found

    def in_time(self, priced: list[Option], now: float) -> list[Option]:
        """Return those that still gain after their upload and would end in time, by their cost."""
        # A full link is kept, so that its queue's cost stays up to date. It has no room.
        gaining = [o for o in priced if o.link_wait_ms == math.inf or o.cost_ms < o.link_wait_ms]
        in_time = [
            option
            for option in gaining
            if option.link_wait_ms == math.inf
            or now + option.expected_ms(now) / 1000 < self.ends_at
        ]
        if in_time:
            self.outcome = "no room"
        else:
            self.outcome = "too late" if gaining else "sure"
        task = self._table.task.name
        return by_cost([self._escalations.with_queues(task, option, now) for option in in_time])

    def begin(self, option: Option) -> Head:
        """Return the head for the attempt. The nodes above must use that model or a better one."""
        self.outcome = "failed"
        query = replace(self.head.query, min_accuracy=option.offer.accuracy)
        return replace(self.head, query=query)

    def finish(self, better: Answer | None) -> Answer:
        """Return the client's answer, which is the first one if no better one has come."""
        query, table, outcome = self._query, self._table, self.outcome
        if better is not None:
            # A node above that has already ended a trial answers with another family.
            is_comparable = better.task == self.first.task and not off_scale(table.variants)
            merges = is_comparable and not query.raw_scores
            if merges or better.tiles or not (self.first.tiles and query.tiles):
                better.take_over(self.first, merges, query)
                outcome = "escalated"
            else:
                # It could not run tiles, so the small objects would be lost.
                better, outcome = None, "no room"
        answer = better or self.first
        accuracy = table.accuracy_of_answer(answer)
        self._escalations.ended(table.task.name, outcome, self.doubt.weight, accuracy)
        if query.explain:
            answer.explain_escalation(self.first, outcome, *self.doubt)
        return answer


def _judged_with(table: Table, first: Answer) -> Hashable:
    """Return a key for the frames whose doubts are like this one's.

    Sources with the same accuracies share it. Audits already give an easy source a small lead, so
    its frames must not count as easy a second time.
    """
    return first.variant, first.tiles > 0, table.audited.get(first.variant)
