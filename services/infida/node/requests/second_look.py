"""A second look at doubtful frames, for tasks with `escalate`.

A model here answers first. A better model's usual lead is the gap between their accuracies. For
this frame the lead is taken to grow with the square root of the first model's doubt. So
keeping the first answer is one more option, which costs alpha times that lead, and a better option
wins if its time is less. Where there is room for only some frames, the rank of the frame's doubt
takes the place of the random number, so the most doubtful get that room.
"""

import math
from bisect import bisect_right
from collections import Counter, deque
from dataclasses import replace
from typing import NamedTuple

from infida.network import Model
from infida.node import tuning
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Head
from infida.node.requests.admission import Request
from infida.node.requests.context import RequestContext
from infida.node.requests.dispatch import Dispatch, OnOutcome
from infida.node.routing.options import Option, by_cost, choose
from infida.node.routing.table import Table
from infida.node.telemetry.logs import log
from infida_base import chance, clock
from infida_models.scales import off_scale

# A model is sure of a frame in which it has missed an object outright. So even a sure frame has
# this share of the usual lead.
_UNSEEN_LEAD = 0.15
_RECENT_FRAMES = 200
_LEAST_MEAN_DOUBT = 0.1
_SMOOTHING = 0.02
# A cost that followed the queue at once would let all frames through, and then none.
_QUEUE_MEMORY_SECONDS = 30.0


class Doubt(NamedTuple):
    weight: float
    """This frame's expected gain from a better model, over the usual gain."""
    rank: float
    """The share of recent frames that were more doubtful."""


class Escalations:
    """What a node remembers of its first answers."""

    def __init__(self) -> None:
        self.outcomes: Counter[tuple[str, str]] = Counter()
        """By task, and by what became of the first answer."""
        self._doubts: dict[tuple[str, str], deque[float]] = {}
        self._queue_costs: dict[tuple[str, str, str], tuple[float, float]] = {}
        self._last_at: dict[str, float] = {}
        self._recovered: dict[str, tuple[float, float]] = {}
        """By task: the share of the better model's lead that was won, and that model's accuracy."""

    def looks_first(self, task: str) -> bool:
        return clock.now() < self._last_at.get(task, -math.inf) + tuning.RECENT_SECONDS

    def arrived(self, task: str) -> None:
        self._last_at[task] = clock.now()

    def judge(self, task: str, variant: str, doubt: float) -> Doubt:
        recent = self._doubts.setdefault((task, variant), deque(maxlen=_RECENT_FRAMES))
        # Doubt grows with the number of objects, and the gain in AP more slowly.
        recent.append(doubt := math.sqrt(doubt))
        mean = max(sum(recent) / len(recent), _LEAST_MEAN_DOUBT)
        higher = len(recent) - bisect_right(sorted(recent), doubt)
        # Equal doubts, as of empty scenes, share their ranks by chance.
        rank = (higher + chance.draw() * recent.count(doubt)) / len(recent)
        return Doubt(_UNSEEN_LEAD + (1 - _UNSEEN_LEAD) * doubt / mean, rank)

    def with_queues(self, table: Table, option: Option, now: float) -> Option:
        """With the delay that a frame adds to others, so that only a large gain joins a queue."""
        offer, link_wait_ms = option.offer, option.link_wait_ms
        key, wait_ms = (table.owner, offer.node, offer.variant), offer.wait_ms if option.hop else 0
        # What one more of random arrivals adds to all their waits, when each takes the same time.
        added_ms = 2 * wait_ms * (1 + wait_ms / max(offer.inference_ms, 1))
        queue_ms, then = self._queue_costs.get(key, (0.0, now))
        queue_ms += (added_ms - queue_ms) * -math.expm1((then - now) / _QUEUE_MEMORY_SECONDS)
        self._queue_costs[key] = queue_ms, now
        room = offer.room * max(0.0, 1 - link_wait_ms / tuning.LINK_WAIT_MS)
        cost_ms = option.cost_ms + queue_ms + link_wait_ms
        return replace(option, cost_ms=cost_ms, offer=offer._replace(wait_ms=0.0, room=room))

    def ended(self, table: Table, outcome: str, weight: float, accuracy: float) -> None:
        self.outcomes[table.task.name, outcome] += 1
        share, best = self._recovered.get(table.owner, (0.0, accuracy))
        went_up = outcome == "escalated"
        share += _SMOOTHING * (weight * went_up - share)
        self._recovered[table.owner] = share, accuracy if went_up else best

    def as_escalated(self, model: Model) -> Model:
        """The model as placement should value it: together with the better one above."""
        share, best = self._recovered.get(model.task, (0.0, 0.0))
        if not self.looks_first(model.task) or best <= model.accuracy:
            return model
        # Rounded, because every change makes the policy plan again.
        return replace(
            model, accuracy=model.accuracy + min(round(share, 1), 0.9) * (best - model.accuracy)
        )


class EscalatingDispatch(Dispatch):
    __slots__ = ("_asked", "_doubt", "_escalations", "_first")
    _doubt: Doubt
    _asked: Option
    """The option that gave the first answer."""

    def __init__(
        self,
        escalations: Escalations,
        context: RequestContext,
        request: Request,
        head: Head,
        image: bytes,
        done: OnOutcome,
    ) -> None:
        super().__init__(context, request, head, image, done)
        self._escalations = escalations
        self._first: Answer | None = None

    def _choose(self) -> None:
        if self._first is not None:
            return self._choose_second(self._first)
        self._escalations.arrived(self._request.task)
        return super()._choose()

    def _succeed(self, answer: Answer, option: Option) -> None:
        table, first = self._table, self._first
        if first is not None:
            variants = self._context.tables.network.variants(table.task.name)
            answer.take_over(
                first,
                not (self._head.query.raw_scores or off_scale(variants)),
                self._head.query.min_score,
            )
            return self._finish(answer, option, "escalated")
        better = any(each.offer.accuracy > answer.accuracy for each in table.options)
        if answer.doubt is None or not self._head.query.escalate or not better:
            return super()._succeed(answer, option)
        self._first, self._asked = answer, option
        self._doubt = self._escalations.judge(table.task.name, answer.variant, answer.doubt)
        self._failures.clear()
        for attempt in self._attempts:
            attempt.cancel()
        self._attempts.clear()
        return self._choose_again()

    def _choose_second(self, first: Answer) -> None:
        table, request, query, now = self._table, self._request, self._head.query, clock.now()
        if self._failures:
            # One better model has had its chance, and the client has waited for that.
            return self._finish(first, self._asked, "failed")
        allowed = (query.max_latency_ms - self._head.rtt_ms - tuning.SPARE_MS) / 1000
        end = min(request.deadline - tuning.POLL_SECONDS, request.started + allowed)
        per_point_ms = table.alpha * self._doubt.weight
        better = [
            replace(o, cost_ms=o.offer.latency_ms + o.offer.lag_ms - per_point_ms * lead)
            for o in table.options
            if (lead := o.accuracy - table.accuracy_of(first)) > 0
        ]
        priced = self._priced([option for option in better if option.cost_ms < 0])
        options = [o for o in priced if o.link_wait_ms == math.inf or o.cost_ms < o.link_wait_ms]
        if not options:
            return self._finish(first, self._asked, "sure")
        in_time = [
            o
            for o in options
            if now + o.expected_ms(now) / 1000 < end or o.link_wait_ms == math.inf
        ]
        queued = by_cost([self._escalations.with_queues(table, o, now) for o in in_time])
        # A second look is more work for a device that the first has already counted on.
        if (option := choose(queued, now, self._doubt.rank, asked=[], most_ms=0.0)) is None:
            return self._finish(first, self._asked, "no room" if in_time else "too late")
        # The nodes above must use that model or a better one, and not escalate again.
        second = replace(query, min_accuracy=option.offer.accuracy, escalate=False)
        self._count_first(first)
        self._head = replace(self._head, query=replace(second, max_latency_ms=math.inf))
        self._attempt(option, now)
        if self._state in ("running", "forwarded"):
            request.wake_at(min(end, now + option.patience_seconds))
        return None

    def _count_first(self, first: Answer) -> None:
        is_demand = self._count(served=True)
        self._context.accounting.served(self._table, self._head.query.via, [first], is_demand)
        first.is_counted = True

    def _fail(self, error: Exception) -> None:
        if self._first is None or self._state == "ended":
            return super()._fail(error)
        if not isinstance(error, RequestError):
            log.error("a second look failed", exc_info=error)
        return self._finish(self._first, self._asked, "failed")

    def _finish(self, answer: Answer, option: Option, outcome: str) -> None:
        assert self._first is not None
        accuracy = self._table.accuracy_of(answer)
        self._escalations.ended(self._table, outcome, self._doubt.weight, accuracy)
        if self._explanation is not None:
            answer.explain_escalation(self._first, outcome, *self._doubt)
        super()._succeed(answer, option)
