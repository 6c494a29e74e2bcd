"""Taking one request to its end.

Choose the cheapest option that meets the request's needs, and attempt it. If the attempt fails,
choose again without that option. If it is only overdue, do the same but keep listening: the first
answer wins. Every outcome is told to the option's `Health`. With no option left, try in this order:
wait for a model that is loading; ask a hop that has offered nothing suitable; have this node's
policy plan at once; ask a sibling to do so; use an option that is being avoided; refuse.

A second look is one more choice and one more attempt, with other costs. `choosing.py` makes the
choices, and `states.py` has the states and the invariants. This uses callbacks, because an asyncio
task for each request would cost more than all the rest.
"""

import asyncio
import math
from dataclasses import replace

from infida.node import tuning
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import CutOff, ModelFailed, RequestError, Unreachable
from infida.node.exchange.query import Head, has_defaults
from infida.node.execution.runtime import Cancellable
from infida.node.peers.forwarding import is_final
from infida.node.requests.admission import Request
from infida.node.requests.attempts import Attempt, Forward, RunHere
from infida.node.requests.choosing import Choosing
from infida.node.requests.door import Door
from infida.node.requests.second_look import SecondLook
from infida.node.requests.states import TRANSITIONS, OnOutcome, State
from infida.node.routing import last_resorts, views
from infida.node.routing.options import Option
from infida.node.routing.table import Table
from infida.node.telemetry.logs import log
from infida_base import clock
from infida_models.vision.formats import stored_size
from infida_models.vision.framing import CAMERA_FRAME, USUAL_TILES


class Dispatch(Choosing):
    __slots__ = (
        "_attempts", "_counted", "_done", "_door", "_planned", "_second_look", "_state", "_wait",
    )  # fmt: skip

    def __init__(
        self, door: Door, request: Request, head: Head, image: bytes, done: OnOutcome
    ) -> None:
        self._door, self._context = door, door.context
        self._request, self._head, self._image, self._done = request, head, image, done
        self._state: State = "choosing"
        self._attempts: list[Attempt[Answer]] = []
        """These have not ended yet."""
        self._failures = {}
        self._asked_lanes = []
        self._wait: Cancellable | None = None
        self._explanation = None
        self._second_look: SecondLook | None = None
        self._counted = self._planned = False
        self._frame = CAMERA_FRAME
        self._why_no_tiles = ""

    def start(self) -> None:
        """Begin with the request. It may end before this returns."""
        request, query, context = self._request, self._head.query, self._context
        request.abort, request.on_due = self._abort, self._on_due
        try:
            if query.audited:
                table = context.tables.at_site(query.task, query.audited, query.audited_tiles)
            else:
                table = context.tables[query.task]
            self._table, task = table, table.task
            request.task = task.name
            if request.admission.crowding:
                request.check_share(task, context.tables.network)
            if query.via:
                last_resorts.check_no_circle(context.name, query.via)
            elif has_defaults(task):
                self._head = self._head.with_defaults_of(task)
            if not table.is_emulated:
                self._frame = stored_size(self._image) or CAMERA_FRAME
                self._use(table)
            if task.escalate and (query.escalate or not query.via):
                context.escalations.arrived(task.name)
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
        tables, query = self._context.tables, self._head.query
        self._use(tables.at_site(self._request.task, query.audited, query.audited_tiles))
        if self._second_look is None:
            self._choose()
        elif self._failures:
            # One better model has had its chance, and the client has waited for that.
            self._keep_first_answer(self._second_look)
        else:
            self._choose_second_look(self._second_look)

    def _choose(self) -> None:
        now = clock.now()
        option, options = self._first_choice(now)
        if option is not None:
            return self._attempt(option, now)
        return self._without_option(options, now)

    def _choose_second_look(self, look: SecondLook) -> None:
        now, via = clock.now(), look.head.query.via
        if (option := self._second_choice(look, now)) is None:
            return self._keep_first_answer(look)
        self._context.accounting.served(self._table, via, [look.first], self._is_demand())
        look.first.is_counted = True
        self._head = look.begin(option)
        return self._attempt(option, now, look.ends_at)

    def _attempt(self, option: Option, now: float, due_by: float | None = None) -> None:
        request = self._request
        self._enter("running" if option.lane else "forwarded")
        if option.health.limited:
            option.health.sent(now)
        due = now + option.patience_seconds
        if due_by is not None:
            request.wake_at(min(due, due_by))
        elif due + option.patience_seconds > request.deadline or self._head.query.has_needs:
            request.wake_at(self._earlier_due(option, now))
        else:
            # That is a second or more from now, so the periodic check will see it in time.
            request.due = due
        kind = RunHere if option.lane else Forward
        head = self._head
        if option.tiles:
            # Where audits have chosen the tiles, the next hop chooses again by the same figures.
            head = head.with_tiles() if option.lane else head
        elif head.query.tiles or head.query.audited_tiles:
            head = head.without_tiles()
        attempt = kind(self._context, self._table, option, head, self._on_end)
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
        loading = (item.model for item in context.tables.pool.loading(table.holder))
        is_coming = any(head.is_met_by(model.accuracy, model.inference_ms) for model in loading)
        # Under overload, a crowd that waits for models would take the time that loads them.
        is_busy = last_resorts.is_only_busy(table, head, failures)
        tested = [o.hop for o in options if o.hop and o.transfer and o.transfer.awaits_speed_test]
        test_seconds = max((hop.speed_test.least_seconds for hop in tested), default=0.0)
        may_wait = not is_busy or (
            now < self._request.started + tuning.BUSY_WAIT_SECONDS + test_seconds
            and len(self._request.admission.requests) <= tuning.MOST_WAITING_WHILE_BUSY
        )
        if may_wait and (
            (is_coming and not any(o.lane and o.could_meet(head) for o in table.options)) or tested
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
        if asked is not None and head.query.tiles:
            # Its models are not known, so it decides on the tiles itself.
            asked, self._why_no_tiles = replace(asked, tiles=USUAL_TILES), views.OLD_NODE
        candidates = self._priced([asked]) if asked else [o for o in options if o.health.avoided]
        if option := next((o for o in candidates if o.expected_ms(now) < math.inf), None):
            return self._attempt(option, now)
        error = last_resorts.refusal(table, head, failures, table.options + options + candidates)
        if self._attempts:
            self._count_unserved()
            return self._pause(tuning.OVERDUE_POLL_SECONDS)
        if error.status == 503 and may_wait and context.expects_news():
            failures.clear()
            return self._pause(tuning.OVERDUE_POLL_SECONDS)
        if is_busy and error.status == 503 and not (head.query.via or isinstance(error, CutOff)):
            # The door repeats this, so it leaves out what happened to this request alone.
            usual = last_resorts.refusal(table, head, {}, table.options + options)
            self._door.note_busy(table.task.name, usual if usual.status == 503 else error)
        return self._fail(error)

    def _pause(self, seconds: float) -> None:
        self._enter("waiting")
        self._request.wake_at(clock.now() + seconds)

    async def _have_planned(self) -> None:
        try:
            # Bytes that are no image must not make a node load a model.
            await self._context.runtime.check_image(self._image, self._table.task)
            self._count_unserved()
            await self._context.placement.plan_for(self._table, self._head)
            self._wait = None
            self._choose_again()
        except Exception as error:
            self._fail(error)

    def _on_due(self) -> None:
        try:
            if self._state != "waiting":
                option = self._give_up_on(self._attempts[-1])
                self._failures[option.target] = CutOff(f"{option.offer.node} does not answer")
            self._choose_again()
        except Exception as error:
            self._fail(error)

    def _give_up_on(
        self, attempt: Attempt[Answer], is_unreachable: bool = False, has_hung_up: bool = False
    ) -> Option:
        health, is_news = attempt.option.health, is_unreachable or not attempt.overdue
        if is_news and health.stayed_silent(clock.now(), is_unreachable, has_hung_up):
            self._context.changed(self._request.task)
        attempt.overdue = True
        return attempt.option

    def _on_end(self, attempt: Attempt[Answer], outcome: Answer | Exception) -> None:
        try:
            self._attempts.remove(attempt)
            if isinstance(outcome, Answer):
                self._on_answer(attempt, outcome)
            elif isinstance(outcome, RequestError) and not is_final(outcome):
                self._on_refusal(attempt, outcome)
            else:
                self._fail(outcome)
        except Exception as error:
            self._fail(error)

    def _on_answer(self, attempt: Attempt[Answer], answer: Answer) -> None:
        option, request = attempt.option, self._request
        if option.health.has_failed and option.health.answered():
            self._context.changed(request.task)
            self._context.accounting.slot_counts.forget_fates(request.task)
        if request.ticket is not None:
            # Only the first answer counts, since a second look is no wait.
            ticket, request.ticket = request.ticket, None
            taken_ms = (clock.now() - request.arrived) * 1000
            ticket.answered(taken_ms, option.offer.latency_ms + option.upload_ms, answer.is_batched)
        if self._second_look is not None:
            self._succeed(self._second_look.finish(answer), option)
        elif answer.doubt is not None and self._may_look_again(attempt.table, answer):
            self._look_again(attempt, answer)
        else:
            self._succeed(answer, option)

    def _on_refusal(self, attempt: Attempt[Answer], error: RequestError) -> None:
        option = attempt.option
        if error.status == 504 or isinstance(error, Unreachable):
            self._give_up_on(attempt, isinstance(error, Unreachable))
        elif error.status == 503 and option.hop and not isinstance(error, CutOff):
            option.health.refused(clock.now())
        # Only the variant is at fault then, and the device may still run another.
        target = option.offer.variant if isinstance(error, ModelFailed) else option.target
        self._failures[target] = error
        # While a later attempt or a wait goes on, there is nothing to choose.
        if self._state != "waiting" and all(each.overdue for each in self._attempts):
            self._choose_again()

    def _may_look_again(self, table: Table, first: Answer) -> bool:
        others = (o for o in table.options if o.hop or o.offer.variant != first.variant)
        best = max((table.tiled.get(o.offer.variant, o.site_accuracy) for o in others), default=0)
        return best > table.accuracy_of_answer(first) and self._head.query.escalate

    def _look_again(self, attempt: Attempt[Answer], first: Answer) -> None:
        self._second_look = SecondLook(
            self._context.escalations,
            attempt.table,
            attempt.option,
            first,
            self._head,
            self._request,
        )
        self._failures.clear()
        self._cancel_attempts()
        self._choose_again()

    def _keep_first_answer(self, look: SecondLook) -> None:
        self._succeed(look.finish(None), look.first_option)

    def _is_demand(self) -> bool:
        """Return whether the request's answer must count as demand. That is so at most once."""
        if self._counted:
            return False
        self._counted, head = True, self._head
        return not (head.query.has_needs and self._context.placement.count_need(self._table, head))

    def _count_unserved(self) -> None:
        if not self._counted:
            self._counted = True
            self._context.count_unserved(self._table, self._head)

    def _succeed(self, answer: Answer, option: Option) -> None:
        if self._explanation is not None:
            self._explanation.add_to(answer, option)
        if self._why_no_tiles:
            answer.note_skipped_tiles(self._why_no_tiles)
        now, query = clock.now(), self._head.query
        if query.unknown:
            answer.note_unknown(query.unknown)
        answer.total_ms = int((now - self._request.started) * 1e5) / 100
        is_demand = not (self._counted or query.has_needs) or self._is_demand()
        self._context.accounting.answered(self._table, query.via, answer, now, is_demand)
        self._end(answer, None)

    def _abort(self, error: RequestError) -> None:
        """End the request, because the client has hung up or the deadline has passed."""
        if error.status == 504 and self._head.query.max_latency_ms < self._head.query.timeout_ms:
            error = RequestError(504, "no answer came in time for max_latency_ms")
        try:
            for attempt in self._attempts:
                self._give_up_on(attempt, has_hung_up=error.status != 504)
        finally:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        """End the request with this error, or with its first answer if it has one."""
        if self._has_ended():
            # The error is from ending the request, so its client cannot be told.
            raise error
        look = self._second_look
        try:
            if look is None:
                self._count_failure(error)
            else:
                if not isinstance(error, RequestError):
                    log.error("a second look failed", exc_info=error)
                self._keep_first_answer(look)
        except Exception:
            log.exception("a request could not be counted")
        if self._has_ended():
            return
        if look is None:
            self._end(error, error)
        else:
            self._end(look.first, None)

    def _has_ended(self) -> bool:
        return self._state == "ended"

    def _count_failure(self, error: Exception) -> None:
        if not isinstance(error, RequestError):
            return
        # The traceback's frames would keep the image in memory until a garbage collection.
        error.__traceback__ = None
        if error.status == 422 and self._head.query.has_needs and not self._counted:
            self._context.placement.count_need(self._table, self._head)
        elif error.outcome != "invalid" and self._request.task and error.status != 508:
            self._count_unserved()

    def _cancel_attempts(self) -> None:
        while self._attempts:
            self._attempts.pop().cancel()

    def _end(self, outcome: Answer | Exception, failure: Exception | None) -> None:
        self._enter("ended")
        self._image = b""
        try:
            self._request.leave(failure)
            if self._wait is not None:
                self._wait.cancel()
            if self._attempts:
                self._cancel_attempts()
        finally:
            self._done(outcome)
