"""Choosing a model for one request, then running it here or forwarding the request.

This uses callbacks, because an asyncio task for each request would cost more than all the rest.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from random import random
from time import monotonic

from infida.node.answer import Answer, ModelRun, OptionCost
from infida.node.errors import CutOff, ModelFailure, RequestError, unavailable
from infida.node.execution.pool import Copy, Pool
from infida.node.execution.runtime import Cancellable
from infida.node.peers.forwarding import FINAL_STATUSES, forward, read_answer
from infida.node.peers.peer import Peer
from infida.node.peers.upstream import Upstream
from infida.node.peers.wire import MAX_HOPS
from infida.node.query import Head
from infida.node.requests.accounting import Accounting
from infida.node.requests.admission import Request
from infida.node.requests.backpressure import Backpressure
from infida.node.requests.needs import add_explanation, meeting_needs, option_costs
from infida.node.requests.ranking import Ranking, Rankings
from infida.placement.routing import Offer, choose, local_options

MAX_ATTEMPTS = 4
_AWAIT_MODEL_SECONDS = 0.02

OnOutcome = Callable[[Answer | Exception], None]


@dataclass(frozen=True, slots=True)
class Dispatcher:
    """The parts of a node that every `Dispatch` uses."""

    name: str
    rankings: Rankings
    pool: Pool
    upstream: Upstream
    accounting: Accounting
    backpressure: Backpressure = field(default_factory=Backpressure)


@dataclass
class _Retries:
    hop: Peer | None
    """The next hop that the request may still use."""
    last_error: RequestError
    count: int = 0
    avoided: list[Peer | None] = field(default_factory=list)


@dataclass(slots=True, eq=False)
class Dispatch:
    """Takes one request to its end: it leaves the node, and then `_done` is called exactly once."""

    _node: Dispatcher
    _request: Request
    _head: Head
    _image: bytes
    _done: OnOutcome | None
    _copy: Copy | None = None
    _work: Cancellable | None = None
    _retries: _Retries | None = None
    _costs: list[OptionCost] | None = None
    # Each attempt sets these.
    _ranking: Ranking = field(init=False)
    _hop: Peer | None = field(init=False)
    _offer: Offer = field(init=False)
    _forwarded_at: float = field(init=False)

    def attempt(self) -> None:
        """Choose a model and use it. The request may end before this returns."""
        node, head, request, query = self._node, self._head, self._request, self._head.query
        request.abort = self._fail
        try:
            ranking = self._ranking = node.rankings[request.task or query.task]
            request.task = ranking.task
            if query.via and (node.name in query.via or len(query.via) >= MAX_HOPS):
                raise RequestError(508, "the request goes in circles; the nodes' files disagree")
            if not ranking.options and node.pool.expects(ranking.task):
                loop = asyncio.get_running_loop()
                self._work = loop.call_later(_AWAIT_MODEL_SECONDS, self.attempt)
                return
            hop = self._hop = ranking.next_hop if self._retries is None else self._retries.hop
            options, now, draw = ranking.options, monotonic(), random()
            if query.has_needs:
                options = meeting_needs(options, head, now)
            if hop is None and ranking.next_hop is not None:
                options = local_options(options)
            option = choose(options, now, draw)
            if query.explain:
                self._costs = option_costs(ranking, head, now, draw)
            if option and option.queue:
                self._run(option.offer)
            # Also forward if the hop has sent no advert yet, or if a peer has already chosen it.
            elif hop and (option or not ranking.upstream_known or (query.via and options)):
                self._forward(hop)
            else:
                self._fail(self._refusal())
        except Exception as error:
            self._fail(error)

    def _run(self, offer: Offer) -> None:
        offered = self._ranking.local[offer.variant]
        for copy in offered.copies:
            if copy.runner.worker is offered.queue.shortest:
                break
        copy.running += 1
        self._copy, self._offer = copy, offer
        min_score, classes = self._head.query.min_score, self._ranking.classes
        self._work = copy.runner.start(self._image, min_score, classes, self._on_run)

    def _on_run(self, run: ModelRun | Exception) -> None:
        if (copy := self._copy) is None:
            return
        copy.running -= 1
        self._copy = self._work = None
        node, offer = self._node, self._offer
        if isinstance(run, ModelRun):
            path = [*self._head.query.via, node.name]
            self._succeed(Answer.of(run, self._request.task, offer.variant, offer.accuracy, path))
        elif isinstance(run, ModelFailure):
            node.pool.report_failure(copy, run)
            self._retry(unavailable(f"a model failed on {node.name}: {run}"))
        else:
            self._fail(run)

    def _forward(self, hop: Peer) -> None:
        node, task, now = self._node, self._request.task, monotonic()
        if not node.backpressure.allows(task, now):
            return self._retry(_busy(task), hop_failed=True)
        node.accounting.forwarded(hop.name)
        self._forwarded_at, left = now, self._request.deadline - now
        self._work = forward(node.name, hop, task, self._head, self._image, left, self._on_response)
        return None

    def _on_response(self, status: int, body: bytes) -> None:
        if self._done is None or (hop := self._hop) is None:
            return
        self._work = None
        task, backpressure = self._request.task, self._node.backpressure
        try:
            outcome = read_answer(hop.name, task, status, body)
            if isinstance(outcome, Answer):
                backpressure.answered(task)
                away_ms = (monotonic() - self._forwarded_at) * 1000
                hop.lag.observe(away_ms - hop.rtt_ms - outcome.total_ms)
                self._succeed(outcome)
            elif outcome.status in FINAL_STATUSES:
                self._fail(outcome)
            else:
                # A request with needs may be refused although the hop has room for others.
                busy = status == 503 and not isinstance(outcome, CutOff)
                if busy and not self._head.query.has_needs:
                    backpressure.refused(task, monotonic())
                self._retry(outcome, hop_failed=True)
        except Exception as error:
            self._fail(error)

    def _retry(self, error: RequestError, hop_failed: bool = False) -> None:
        retries = self._retries = self._retries or _Retries(self._hop, error)
        retries.last_error = error
        retries.count += 1
        if isinstance(error, CutOff):
            retries.avoided.append(self._hop)
            retries.hop = self._node.upstream.next_hop(self._request.task, retries.avoided)
        elif hop_failed:
            retries.hop = None
        if retries.count < MAX_ATTEMPTS:
            self.attempt()
        else:
            self._fail(error)

    def _refusal(self) -> RequestError:
        if self._retries is not None:
            return self._retries.last_error
        if self._ranking.options:
            return _busy(self._request.task)
        return CutOff(f"no node that can be reached has a model for '{self._request.task}'")

    def _succeed(self, answer: Answer) -> None:
        if self._costs is not None:
            add_explanation(answer, self._costs, self._ranking.alpha)
        now = monotonic()
        answer.total_ms = int((now - self._request.started) * 1e5) / 100
        self._node.accounting.answered(self._ranking, self._head.query.via, answer, now)
        done, self._done = self._done, None
        assert done is not None
        self._request.leave(None)
        done(answer)

    def _fail(self, error: Exception) -> None:
        """End with `error`, and cancel what is still running here or upstream."""
        if (done := self._done) is None:
            raise error
        request, self._done, self._image = self._request, None, b""
        if self._copy is not None:
            self._copy.running -= 1
        if self._work is not None:
            self._work.cancel()
        self._copy = self._work = self._retries = None
        if isinstance(error, RequestError):
            # The traceback's frames would keep the image in memory until a garbage collection.
            error.__traceback__ = None
            # Refused requests count as demand. Invalid ones must not move models.
            if error.status == 503:
                self._node.accounting.refused(request.task, self._head.query.via, request.started)
        request.leave(error)
        done(error)


def _busy(task: str) -> RequestError:
    return unavailable(f"every model that could serve '{task}' is busy")
