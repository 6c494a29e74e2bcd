"""The one request path: choose, then run here or forward. Every protocol starts a `Journey`.

A journey moves on by callbacks. A task and its chain of coroutines would cost more than all the
rest of the path.
"""

import asyncio
from dataclasses import dataclass, field
from functools import partial
from random import random
from time import monotonic
from typing import Any

from infida.node.admission import Ticket
from infida.node.backpressure import Backpressure
from infida.node.errors import CutOff, ModelFailure, RequestError, unavailable
from infida.node.forwarding import FINAL_STATUSES, onward_request, read_answer
from infida.node.journal import Journal
from infida.node.needs import add_explanation, meeting_needs, weigh
from infida.node.peer import Peer
from infida.node.pool import Copy, Pool
from infida.node.query import Answer, Query
from infida.node.routes import Route, Routes
from infida.node.runtime import Report, Work
from infida.node.upstream import Upstream
from infida.node.wire import MAX_HOPS
from infida.placement.routing import Offer, choose, own_among

MAX_ATTEMPTS = 4
_AWAIT_MODEL_SECONDS = 0.02


@dataclass(frozen=True, slots=True)
class Dispatcher:
    """The parts of a node that a journey passes."""

    name: str
    emulated: bool
    routes: Routes
    pool: Pool
    upstream: Upstream
    journal: Journal
    backpressure: Backpressure = field(default_factory=Backpressure)

    async def infer(self, query: Query, image: bytes, ticket: Ticket) -> Answer:
        """A journey, for a caller that is a task."""
        future: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        journey = Journey(self, query, image, ticket, partial(_settle, future))
        journey.start()
        try:
            return await future
        finally:
            journey.abandon()
            # An error's traceback holds this frame, and the image would wait for a collection.
            del future


def _settle(future: asyncio.Future[Answer], outcome: Answer | Exception) -> None:
    if future.cancelled():
        return
    if isinstance(outcome, Exception):
        # The frames that it was raised in lead back to the future.
        own = isinstance(outcome, RequestError)
        future.set_exception(outcome.with_traceback(None) if own else outcome)
    else:
        future.set_result(outcome)


@dataclass
class _Setbacks:
    """What has gone wrong for a request so far, and the way that is still open to it."""

    hop: Peer | None
    last: RequestError
    count: int = 0
    avoided: list[Peer | None] = field(default_factory=list)


class Journey:
    """One request's way to its answer. `done` is called once, unless the journey is abandoned."""

    __slots__ = (
        "_copy",
        "_done",
        "_forwarded_at",
        "_hop",
        "_image",
        "_node",
        "_offer",
        "_query",
        "_route",
        "_setbacks",
        "_ticket",
        "_weighed",
        "_work",
    )
    _forwarded_at: float
    _hop: Peer | None
    _offer: Offer
    _route: Route

    def __init__(
        self, node: Dispatcher, query: Query, image: bytes, ticket: Ticket, done: Report
    ) -> None:
        self._node, self._query, self._image, self._ticket = node, query, image, ticket
        self._done: Report | None = done
        self._copy: Copy | None = None
        self._work: Work | None = None
        self._setbacks: _Setbacks | None = None
        self._weighed: list[dict[str, Any]] | None = None

    def start(self) -> None:
        """Make the first attempt, or the next. It may end before this returns."""
        node, query, ticket = self._node, self._query, self._ticket
        try:
            route = self._route = node.routes[ticket.task or query.task]
            ticket.task = route.task
            if query.via and (node.name in query.via or len(query.via) >= MAX_HOPS):
                raise RequestError(508, "the request goes in circles; the nodes' files disagree")
            if not route.options and node.pool.expects(route.task):
                self._work = asyncio.get_running_loop().call_later(_AWAIT_MODEL_SECONDS, self.start)
                return
            hop = self._hop = route.next_hop if self._setbacks is None else self._setbacks.hop
            options, now, draw = route.options, monotonic(), random()
            if query.has_needs:
                options = meeting_needs(options, query, ticket.terms.rtt_ms, now)
            if hop is None and route.next_hop is not None:
                options = own_among(options)
            option = choose(options, now, draw)
            if query.explain:
                rtt_ms = ticket.terms.rtt_ms
                self._weighed = weigh(route.options, query, route.alpha, rtt_ms, now, draw)
            if option and option.queue:
                self._run(option.offer)
            # A new next hop has sent no advert yet, and a forwarded request is worth a try.
            elif hop and (option or not route.upstream_known or (query.via and options)):
                self._forward(hop)
            else:
                self._fail(self._refusal())
        except Exception as error:
            self._fail(error)

    def abandon(self) -> None:
        """Drop whatever is still being done for the request, here or upstream."""
        self._done, self._image = None, b""
        if self._copy is not None:
            self._copy.running -= 1
        if self._work is not None:
            self._work.cancel()
        self._copy = self._work = self._setbacks = None

    def _run(self, offer: Offer) -> None:
        offered = self._route.local[offer.variant]
        for copy in offered.copies:
            if copy.runner.lane is offered.queue.shortest:
                break
        copy.running += 1
        self._copy, self._offer = copy, offer
        self._work = copy.runner.start(
            self._image, self._query.min_score, self._route.classes, self._ran
        )

    def _ran(self, result: Answer | Exception) -> None:
        if (copy := self._copy) is None:
            return
        copy.running -= 1
        self._copy = self._work = None
        node, offer, task = self._node, self._offer, self._ticket.task
        if isinstance(result, ModelFailure):
            node.pool.report_failure(copy, result)
            self._retry(unavailable(f"a model failed on {node.name}: {result}"))
        elif isinstance(result, Exception):
            self._fail(result)
        else:
            answer = {
                "task": task,
                "variant": offer.variant,
                "accuracy": offer.accuracy,
                "node": node.name,
                "path": [*self._query.via, node.name],
                "emulated": node.emulated,
                **result,
            }
            self._succeed(answer)

    def _forward(self, hop: Peer) -> None:
        node, ticket, now = self._node, self._ticket, monotonic()
        if not node.backpressure.lets_pass(ticket.task, now):
            return self._retry(_busy(ticket.task), hop_failed=True)
        node.journal.forwarded(hop.name)
        message = onward_request(node.name, hop, self._query, self._image, ticket, now)
        self._forwarded_at = now
        self._work = hop.send(message, self._forwarded)
        return None

    def _forwarded(self, status: int, body: bytes) -> None:
        if self._done is None or (hop := self._hop) is None:
            return
        self._work = None
        task, backpressure = self._ticket.task, self._node.backpressure
        try:
            outcome = read_answer(hop.name, task, status, body)
            if not isinstance(outcome, RequestError):
                backpressure.answered(task)
                away_ms = (monotonic() - self._forwarded_at) * 1000
                hop.lag.observe(away_ms - hop.rtt_ms - outcome["timing_ms"]["total"])
                self._succeed(outcome)
            elif outcome.status in FINAL_STATUSES:
                self._fail(outcome)
            else:
                # One that is refused for its own needs says nothing about the others.
                if status == 503 and not isinstance(outcome, CutOff) and not self._query.has_needs:
                    backpressure.refused(task, monotonic())
                self._retry(outcome, hop_failed=True)
        except Exception as error:
            self._fail(error)

    def _retry(self, failure: RequestError, hop_failed: bool = False) -> None:
        setbacks = self._setbacks = self._setbacks or _Setbacks(self._hop, failure)
        setbacks.last = failure
        setbacks.count += 1
        if isinstance(failure, CutOff):
            setbacks.avoided.append(self._hop)
            setbacks.hop = self._node.upstream.next_hop(self._ticket.task, setbacks.avoided)
        elif hop_failed:
            setbacks.hop = None
        if setbacks.count < MAX_ATTEMPTS:
            self.start()
        else:
            self._fail(failure)

    def _refusal(self) -> RequestError:
        if self._setbacks is not None:
            return self._setbacks.last
        if self._route.options:
            return _busy(self._ticket.task)
        return CutOff(f"no node that can be reached has a model for '{self._ticket.task}'")

    def _succeed(self, answer: Answer) -> None:
        if self._weighed is not None:
            add_explanation(answer, self._weighed, self._route.alpha)
        now = monotonic()
        answer["timing_ms"]["total"] = int((now - self._ticket.started) * 1e5) / 100
        self._node.journal.answered(self._route, self._query.via, answer, now)
        done, self._done = self._done, None
        assert done is not None
        done(answer)

    def _fail(self, error: Exception) -> None:
        if (done := self._done) is None:
            raise error
        self.abandon()
        # Refused requests are demand; bad ones must not move models.
        if isinstance(error, RequestError) and error.status == 503:
            self._node.journal.refused(self._ticket.task, self._query.via, self._ticket.started)
        done(error)


def _busy(task: str) -> RequestError:
    return unavailable(f"every model that could serve '{task}' is busy")
