"""Taking one request to its end.

Choose the cheapest option that meets the request's needs, and attempt it. If the attempt fails,
choose again without that option. If it is only overdue, do the same but keep listening: the first
answer wins. Every outcome is told to the option's `Health`. With no option left, try in this order:
wait for a model that is loading; ask a hop that has offered nothing suitable; have this node's
policy plan at once; ask a sibling to do so; use an option that is being avoided; refuse.

This uses callbacks, because an asyncio task for each request would cost more than all the rest.
"""

import asyncio
import math
from collections.abc import Callable
from typing import Literal

from infida.node import tuning
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import CutOff, ModelFailed, RequestError, Unreachable
from infida.node.exchange.query import Head
from infida.node.execution.queues import Lane
from infida.node.execution.runtime import Cancellable
from infida.node.peers.forwarding import is_final
from infida.node.requests.admission import Request
from infida.node.requests.attempts import Attempt, Forward, RunHere
from infida.node.requests.context import RequestContext
from infida.node.requests.tickets import Ticket
from infida.node.routing import last_resorts
from infida.node.routing.explaining import Explanation
from infida.node.routing.last_resorts import Failures
from infida.node.routing.options import Option, choose, meeting_needs
from infida.node.routing.table import Table
from infida_base import chance, clock

State = Literal["choosing", "running", "forwarded", "waiting", "ended"]
TRANSITIONS: dict[State, frozenset[State]] = {
    "choosing": frozenset({"running", "forwarded", "waiting", "ended"}),
    # An attempt fails or is overdue, or the request is answered or given up.
    "running": frozenset({"choosing", "ended"}),
    "forwarded": frozenset({"choosing", "ended"}),
    # For a model, a plan, a changed file, the rate of a link, or an overdue attempt.
    "waiting": frozenset({"choosing", "ended"}),
    "ended": frozenset(),
}
OnOutcome = Callable[[Answer | Exception], None]


class Dispatch:
    """The request leaves the node, and then `done` is called, exactly once."""

    __slots__ = (
        "_asked_lanes", "_attempts", "_context", "_counted", "_done", "_explanation", "_failures",
        "_head", "_image", "_planned", "_request", "_state", "_table", "_wait",
    )  # fmt: skip
    _table: Table

    def __init__(
        self, context: RequestContext, request: Request, head: Head, image: bytes, done: OnOutcome
    ) -> None:
        self._context, self._request, self._head = context, request, head
        self._image, self._done = image, done
        self._state: State = "choosing"
        self._attempts: list[Attempt] = []
        """Those that have not ended. All but the last are overdue."""
        self._failures: Failures = {}
        self._asked_lanes: list[Lane] = []
        self._wait: Cancellable | None = None
        self._explanation: Explanation | None = None
        self._counted = self._planned = False

    def start(self) -> None:
        """The request may end before this returns."""
        request, query = self._request, self._head.query
        request.abort, request.on_due = self._abort, self._on_due
        try:
            tables = self._context.tables
            table = (
                tables.at_site(query.task, query.audited) if query.audited else tables[query.task]
            )
            self._table = table
            request.task = table.task.name
            if request.admission.crowding:
                request.check_share(table.task, tables.network)
            if query.via:
                last_resorts.check_no_circle(self._context.name, query.via)
            elif table.task.min_accuracy or table.task.max_latency_ms:
                self._head = self._head.with_needs_of(table.task)
            if request.ticket is not None:
                request.ticket.lapses_at = math.inf
            self._choose()
        except Exception as error:
            self._fail(error)

    def _enter(self, state: State) -> None:
        if state not in TRANSITIONS[self._state]:
            raise RuntimeError(f"a request cannot go from {self._state} to {state}")
        self._state = state

    def _choose_again(self) -> None:
        self._enter("choosing")
        if self._wait is not None:
            self._wait.cancel()
        try:
            self._table = self._context.tables.at_site(self._request.task, self._head.query.audited)
            self._choose()
        except Exception as error:
            self._fail(error)

    def _choose(self) -> None:
        now, ticket, query = clock.now(), self._request.ticket, self._head.query
        draw = chance.draw() if ticket is None else ticket.draw
        options = self._table.options
        is_large = len(self._image) >= self._table.least_upload_bytes
        # Pricing an upload may start a speed test, which a frame that stays here rarely needs.
        if is_large and not query.via and options and options[0].is_free_here(now):
            is_large = not all(hop.speed_test.is_fresh(now) for hop in self._table.hops)
        has_passed_peer = query.via and not self._table.peer_names.isdisjoint(query.via)
        if is_large or query.has_needs or has_passed_peer or self._failures:
            options = self._usable(options, now)
        if query.explain:
            every = self._priced(self._table.options)
            self._explanation = Explanation(every, self._head, draw, self._table.alpha)
        option = choose(options, now, draw, self._asked_lanes, query.in_flood)
        if option is None and query.via:
            # A peer has already given this request its share of the room.
            option = choose(options, now, 0.0, self._asked_lanes, query.in_flood)
        if option is None:
            self._without_option(options, now)
        else:
            self._attempt(option, now)

    def _priced(self, options: list[Option]) -> list[Option]:
        if len(self._image) < self._table.least_upload_bytes:
            return options
        # Only the entry node shrinks, so that an image is never encoded again twice.
        may_shrink = self._head.query.shrink and not self._head.query.via
        left_ms = (self._request.deadline - clock.now()) * 1000
        return self._context.tables.with_uploads(
            self._table, options, self._image, may_shrink, left_ms
        )

    def _usable(self, options: list[Option], now: float) -> list[Option]:
        head, table, failures = self._head, self._table, self._failures
        if failures or not table.peer_names.isdisjoint(head.query.via):
            closed = last_resorts.closed_peers(table, head, failures)
            options = last_resorts.not_ruled_out(options, closed)
        options = self._priced(options)
        if head.query.has_needs:
            # Only failed attempts use up the time. A request may wait for a model to load.
            spent_ms = (now - self._request.started) * 1000 if failures else 0.0
            options = meeting_needs(options, head, now, spent_ms)
        return options

    def _attempt(self, option: Option, now: float) -> None:
        request = self._request
        # Only choosing leads here. Most requests take this step, so it is not checked.
        self._state = "running" if option.lane else "forwarded"
        if option.health.limited:
            option.health.sent(now)
        due = now + option.patience_seconds
        if due + option.patience_seconds > request.deadline or self._head.query.has_needs:
            request.wake_at(self._earlier_due(option, now))
        else:
            # That is a second or more from now, so the periodic check will see it in time.
            request.due = due
        kind = RunHere if option.lane else Forward
        attempt = kind(self._context, self._table, option, self._head, self._on_end)
        self._attempts.append(attempt)
        attempt.start(self._image, request.deadline)

    def _earlier_due(self, option: Option, now: float) -> float:
        """Leave half the time to the next option, or what a model here needs for max_latency_ms."""
        request, head, expected = self._request, self._head, option.expected_ms(now) / 1000
        seconds = max((request.deadline - now) / 2, tuning.PATIENCE * expected)
        if option.hop and option.offer.variant and head.query.max_latency_ms < math.inf:
            allowed = (head.query.max_latency_ms - head.rtt_ms) / 1000
            end = (request.started if self._failures else now) + allowed
            request.deadline = min(request.deadline, end + max(allowed, tuning.LATE_ANSWER_SECONDS))
            here = (o for o in self._table.options if o.lane and o.could_meet(head))
            here_ms = min((o.expected_ms(now) for o in here), default=math.inf)
            if (left := end - now - (here_ms + tuning.SPARE_MS) / 1000) > expected:
                seconds = min(seconds, left)
        return now + min(seconds, option.patience_seconds)

    def _without_option(self, options: list[Option], now: float) -> None:
        context, table, head, failures = self._context, self._table, self._head, self._failures
        loading = (item.model for item in context.tables.pool.loading(table.owner))
        is_coming = any(head.is_met_by(model.accuracy, model.inference_ms) for model in loading)
        # Under overload, a crowd that waits for models would take the time that loads them.
        is_busy = last_resorts.is_only_busy(table, head, failures)
        may_wait = not is_busy or (
            now < self._request.started + tuning.BUSY_WAIT_SECONDS
            and len(self._request.admission.requests) <= tuning.MOST_WAITING_WHILE_BUSY
        )
        if may_wait and (
            (is_coming and not any(o.lane and o.could_meet(head) for o in table.options))
            or any(option.transfer and option.transfer.awaits_speed_test for option in options)
        ):
            return self._pause(tuning.OVERDUE_POLL_SECONDS if is_busy else tuning.POLL_SECONDS)
        asked = last_resorts.hop_to_ask(context.tables, table, head, failures, now)
        if (
            asked is None
            and may_wait
            and not self._planned
            and context.placement.may_plan_for(table, head)
        ):
            self._planned = True
            self._enter("waiting")
            self._wait = asyncio.create_task(self._have_planned())
            return self._request.wake_at(math.inf)
        if asked is None:
            asked = last_resorts.sibling_to_ask(context.tables, table, head, failures)
        candidates = self._priced([asked]) if asked else [o for o in options if o.health.avoided]
        if option := next((o for o in candidates if o.expected_ms(now) < math.inf), None):
            return self._attempt(option, now)
        error = last_resorts.refusal(table, head, failures, table.options + options + candidates)
        if self._attempts:
            self._count(served=False)
            return self._pause(tuning.OVERDUE_POLL_SECONDS)
        if error.status == 503 and may_wait and context.expects_news():
            failures.clear()
            return self._pause(tuning.OVERDUE_POLL_SECONDS)
        if is_busy and error.status == 503 and not (head.query.via or isinstance(error, CutOff)):
            # The door repeats this, so it leaves out what happened to this request alone.
            usual = last_resorts.refusal(table, head, {}, table.options + options)
            context.note_busy(table.task.name, usual if usual.status == 503 else error)
        return self._fail(error)

    def _pause(self, seconds: float) -> None:
        self._enter("waiting")
        self._request.wake_at(clock.now() + seconds)

    async def _have_planned(self) -> None:
        try:
            # Bytes that are no image must not make a node load a model.
            await self._context.runtime.check_image(self._image, self._table.task)
            self._count(served=False)
            await self._context.placement.plan_for(self._table, self._head)
        except Exception as error:
            self._fail(error)
        else:
            self._wait = None
            self._choose_again()

    def _on_due(self) -> None:
        if self._state != "waiting":
            option = self._give_up_on(self._attempts[-1])
            late = CutOff(f"{option.offer.node} does not answer")
            self._failures[option.target] = late
        self._choose_again()

    def _give_up_on(self, attempt: Attempt, is_unreachable: bool = False) -> Option:
        health, is_news = attempt.option.health, is_unreachable or not attempt.overdue
        if is_news and health.stayed_silent(clock.now(), is_unreachable):
            self._context.changed(self._request.task)
        attempt.overdue = True
        return attempt.option

    def _on_end(self, attempt: Attempt, outcome: Answer | Exception) -> None:
        option = attempt.option
        self._attempts.remove(attempt)
        if isinstance(outcome, Answer):
            if option.health.has_failed and option.health.answered():
                self._context.changed(self._request.task)
            if self._request.ticket is not None:
                self._use_ticket(self._request.ticket, option, outcome)
            return self._succeed(outcome, option)
        if not isinstance(outcome, RequestError) or is_final(outcome):
            return self._fail(outcome)
        if outcome.status == 504 or isinstance(outcome, Unreachable):
            self._give_up_on(attempt, isinstance(outcome, Unreachable))
        elif outcome.status == 503 and option.hop and not isinstance(outcome, CutOff):
            option.health.refused(clock.now())
        # Only the variant is at fault then, and the device may still run another.
        target = option.offer.variant if isinstance(outcome, ModelFailed) else option.target
        self._failures[target] = outcome
        # While a later attempt or a wait goes on, there is nothing to choose.
        if self._state != "waiting" and all(each.overdue for each in self._attempts):
            self._choose_again()
        return None

    def _use_ticket(self, ticket: Ticket, option: Option, answer: Answer) -> None:
        """Only the first answer counts, since a second look is no wait."""
        self._request.ticket = None
        taken_ms = (clock.now() - self._request.arrived) * 1000
        ticket.answered(taken_ms, option.offer.latency_ms + option.upload_ms, answer.is_batched)

    def _count(self, served: bool) -> bool:
        """Count the request as demand, once. True if the caller must count it with its answer."""
        if self._counted:
            return False
        self._counted, context, head = True, self._context, self._head
        if head.query.has_needs and context.placement.count_need(self._table, head):
            return False
        if not served:
            context.accounting.unserved(self._table, head.query.via)
        return served

    def _succeed(self, answer: Answer, option: Option) -> None:
        if self._explanation is not None:
            self._explanation.add_to(answer, option)
        now = clock.now()
        answer.total_ms = int((now - self._request.started) * 1e5) / 100
        is_plain = not (self._counted or self._head.query.has_needs)
        is_demand = is_plain or self._count(served=True)
        self._context.accounting.answered(self._table, self._head.query.via, answer, now, is_demand)
        self._end(answer, None)

    def _abort(self, error: RequestError) -> None:
        """The client has hung up, or the deadline has passed."""
        for attempt in self._attempts:
            self._give_up_on(attempt)
        if error.status == 504 and self._head.query.max_latency_ms < self._head.query.timeout_ms:
            error = RequestError(504, "no answer came in time for max_latency_ms")
        self._fail(error)

    def _fail(self, error: Exception) -> None:
        if self._state == "ended":
            raise error
        if isinstance(error, RequestError):
            # The traceback's frames would keep the image in memory until a garbage collection.
            error.__traceback__ = None
            if error.status == 422 and self._head.query.has_needs and not self._counted:
                self._context.placement.count_need(self._table, self._head)
            elif error.outcome != "invalid" and self._request.task and error.status != 508:
                self._count(served=False)
        self._end(error, error)

    def _end(self, outcome: Answer | Exception, failure: Exception | None) -> None:
        if self._state == "ended":
            raise RuntimeError("a request cannot end twice")
        self._state = "ended"
        for attempt in self._attempts:
            attempt.cancel()
        if self._wait is not None:
            self._wait.cancel()
        self._image = b""
        self._request.leave(failure)
        self._done(outcome)
