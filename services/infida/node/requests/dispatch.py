"""Choosing a model for one request, then running it here or forwarding the request.

This uses callbacks, because an asyncio task for each request would cost more than all the rest.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from infida.node.answer import Answer, ModelRun, OptionCost
from infida.node.errors import CutOff, ModelFailure, RequestError, unavailable
from infida.node.execution.pool import Copy
from infida.node.execution.runtime import Cancellable
from infida.node.peers.forwarding import forward, is_final, read_answer
from infida.node.peers.peer import Peer
from infida.node.peers.wire import MAX_HOPS
from infida.node.query import Head
from infida.node.requests import spreading
from infida.node.requests.admission import Request
from infida.node.requests.dispatcher import Dispatcher
from infida.node.requests.needs import (
    add_explanation,
    could_meet,
    hop_that_might_meet,
    meeting_needs,
    option_costs,
    repository_might_meet,
    unmet,
)
from infida.node.requests.ranking import Ranking
from infida.node.requests.retries import Retries
from infida.node.requests.transfer import Transfer
from infida.placement.routing import Offer, Option, choose
from infida_base import chance, clock

_WAIT_SECONDS = 0.02
_WAIT_FOR_CHANGE_SECONDS = 0.25
_NO_OPTIONS: list[Option] = []
# On a faster link, the rest of a hop's delay is lag. On a slower one it cannot be told apart.
_FAST_LINK_MS = 10.0
# With this much queued on the link, the node loads a model in case the link fills up.
_CONGESTED_MS = 250.0

OnOutcome = Callable[[Answer | Exception], None]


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
    _retries: Retries | None = None
    _costs: list[OptionCost] | None = None
    _transfer: Transfer | None = None
    """Set while a large request is on its way upstream."""
    _sent_to: Peer | None = None
    _counted_on_link: bool = False
    _counted_needs: bool = False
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
            hop, sibling, beside = ranking.next_hop, None, _NO_OPTIONS
            if self._retries is not None or ranking.has_choices or ranking.beside:
                hop, sibling = self._choose_peers()
                ranking = self._ranking
                beside = ranking.beside[sibling] if sibling else beside
            if not (ranking.options or beside) and node.pool.expects(ranking.holder):
                return self._wait()
            self._hop = hop
            options, now, draw, transfer = ranking.options, clock.now(), chance.draw(), None
            if hop is not None and len(self._image) >= ranking.least_upload_bytes:
                transfer = self._plan_transfer(hop, now)
                options = transfer.priced(options, request.deadline - now)
            if beside:
                options = sorted(options + beside, key=lambda option: option.cost_ms)
            if query.explain:
                self._costs = option_costs(options, ranking.alpha, head, now, draw)
            if query.has_needs:
                if not self._needs_are_on_offer(ranking.options + beside):
                    return self._find_model_for_needs(transfer, now)
                options = meeting_needs(options, head, now)
            if hop is None and ranking.next_hop is not None:
                options = [each for each in options if each.queue or each in beside]
            option = choose(options, now, draw)
            # Also forward if the hop has sent no advert yet, or if a peer has already chosen it.
            forwards = option or not ranking.upstream_known or (query.via and options)
            if option and option.queue:
                if transfer is not None:
                    transfer.passed_over(now)
                self._run(option.offer)
            elif sibling and option in beside:
                self._hop = sibling
                self._forward(sibling)
            elif not option and ranking.has_choices and hop and self._failures().has_other_hop(hop):
                self._retry(_busy(ranking.task), hop_failed=True)
            elif transfer is not None:
                self._over_link(transfer, bool(forwards), options, now)
            elif hop and forwards:
                self._forward(hop)
            else:
                self._refuse()
        except Exception as error:
            self._fail(error)
        return None

    def _choose_peers(self) -> tuple[Peer | None, Peer | None]:
        """The next hop and the sibling for this attempt. `_ranking` becomes that of the hop."""
        rankings, task, via = self._node.rankings, self._request.task, self._head.query.via
        hop = self._retries.hop if self._retries else spreading.next_hop(rankings, task, via)
        if hop is not None:
            self._ranking = rankings.through(task, hop)
        tried = self._retries.avoided if self._retries else ()
        return hop, spreading.sibling(self._ranking, rankings.upstream, via, tried)

    def _needs_are_on_offer(self, options: list[Option]) -> bool:
        ranking = self._ranking
        meeting = could_meet(options, self._head)
        if not self._counted_needs:
            self._counted_needs = True
            upstream_ms = min((o.cost_ms for o in meeting if o.queue is None), default=None)
            self._node.placement.count_needs(ranking.holder, self._head, upstream_ms)
        return bool(meeting) or not options

    def _find_model_for_needs(self, transfer: Transfer | None, now: float) -> None:
        """Let the repository load a model that meets them, or load one here, or ask elsewhere."""
        node, ranking, hop, head = self._node, self._ranking, self._hop, self._head
        variants = node.rankings.network.variants(ranking.task)
        if hop and (not ranking.upstream_known or repository_might_meet(ranking, variants, head)):
            if transfer is None:
                self._forward(hop)
            else:
                self._over_link(transfer, True, [], now)
        elif node.placement.load_for_needs(ranking.holder, head):
            self._wait()
        else:
            self._ask_elsewhere_for_needs()

    def _ask_elsewhere_for_needs(self) -> None:
        rankings, task, retries = self._node.rankings, self._request.task, self._failures()
        retries.avoided.append(self._hop)
        if other := hop_that_might_meet(rankings, task, self._head, retries.avoided):
            retries.hop = other
            self.attempt()
        elif not self._ask_sibling_to_load():
            error = retries.last_error
            if error is None or error.status == 422:
                error = unmet(rankings.reachable(task).offers, self._head)
            self._fail(error)

    def _ask_sibling_to_load(self) -> bool:
        """False if there is none left to ask."""
        tried, via = self._failures().avoided, self._head.query.via
        if sibling := spreading.sibling_that_may_load(self._node.rankings, via, tried):
            self._hop = sibling
            self._forward(sibling)
        return sibling is not None

    def _wait(self, seconds: float = _WAIT_SECONDS) -> None:
        self._work = asyncio.get_running_loop().call_later(seconds, self.attempt)

    def _plan_transfer(self, hop: Peer, now: float) -> Transfer:
        query, ranking = self._head.query, self._ranking
        # Only the entry node shrinks, so that an image is never encoded again twice.
        may_shrink = query.shrink and ranking.may_shrink and not query.via
        transfer = Transfer(
            hop, ranking, self._image, self._node.shrinker if may_shrink else None, now
        )
        if not self._counted_on_link:
            self._counted_on_link = True
            hop.link.offered(transfer.size)
        return transfer

    def _over_link(
        self, transfer: Transfer, forwards: bool, options: list[Option], now: float
    ) -> None:
        """For a large request that no model here has taken."""
        node, task, link = self._node, self._ranking.holder, transfer.hop.link
        congested = transfer.wait_ms > _CONGESTED_MS
        fallback_coming = congested and node.placement.needs_fallback(task, False)
        is_open = transfer.is_open(self._request.deadline - now)
        if forwards and is_open:
            self._forward(transfer.hop, transfer)
        elif transfer.must_wait or (fallback_coming and not is_open):
            self._wait()
        elif not is_open or any(option.link_wait_ms == math.inf for option in options):
            if not is_open:
                link.overflowed()
                transfer.passed_over(now)
            self._fail(unavailable(f"the link to {transfer.hop.name} cannot carry more images"))
        else:
            self._refuse()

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

    def _forward(self, hop: Peer, transfer: Transfer | None = None) -> None:
        task = self._request.task
        if not hop.backpressure.allows(task, clock.now()):
            return self._retry(_busy(task), hop_failed=True)
        if transfer is None:
            return self._send()
        self._transfer = transfer
        self._work = transfer.shrink(self._queue_upload)
        return None if self._work else self._queue_upload()

    def _queue_upload(self, shrinking_error: Exception | None = None) -> None:
        assert self._transfer is not None
        if shrinking_error is not None:
            self._fail(shrinking_error)
        elif (seconds := self._transfer.start(clock.now(), self._reroute)) > 0:
            self._work = asyncio.get_running_loop().call_later(seconds, self._send)
        else:
            self._send()

    def _send(self) -> None:
        node, hop, transfer, now = self._node, self._hop, self._transfer, clock.now()
        assert hop is not None
        node.accounting.forwarded(hop.name)
        self._sent_to = hop
        hop.in_flight += 1
        image, link_ms, task = self._image, 0.0, self._request.task
        if transfer is not None:
            image, link_ms = transfer.image, transfer.imposed_ms
        self._forwarded_at, left = now, self._request.deadline - now
        self._work = forward(
            node.name, hop, task, self._head, image, left, link_ms, self._on_response
        )

    def _reroute(self) -> None:
        """The link has become so slow that the upload is given up."""
        self._stop_work()
        self._retry(unavailable(f"the link for '{self._request.task}' has become too slow"))

    def _on_response(self, status: int, body: bytes) -> None:
        if self._done is None or (hop := self._hop) is None:
            return
        self._work = self._sent_to = None
        hop.in_flight -= 1
        task, backpressure = self._request.task, hop.backpressure
        try:
            outcome, now = read_answer(hop.name, task, status, body), clock.now()
            transfer, self._transfer = self._transfer, None
            if transfer is not None:
                transfer.end(now, outcome if isinstance(outcome, Answer) else None)
            if isinstance(outcome, Answer):
                backpressure.answered(task)
                link_ms = (transfer.upload_ms, transfer.wait_ms) if transfer else (0.0, 0.0)
                if transfer is None or sum(link_ms) < _FAST_LINK_MS:
                    away_ms = (now - self._forwarded_at) * 1000 - sum(link_ms)
                    hop.lag.observe(away_ms - hop.rtt_ms - outcome.total_ms)
                self._succeed(outcome, link_ms)
            elif outcome.status == 422 and not could_meet(self._ranking.options, self._head):
                self._retry(outcome, hop_failed=True)
            elif is_final(outcome):
                self._fail(outcome)
            else:
                # A request with needs may be refused although the hop has room for others.
                busy = status == 503 and not isinstance(outcome, CutOff)
                if busy and not self._head.query.has_needs:
                    backpressure.refused(task, now)
                self._retry(outcome, hop_failed=True)
        except Exception as error:
            self._fail(error)

    def _retry(self, error: RequestError, hop_failed: bool = False) -> None:
        if self._failures().failed(error, self._hop if hop_failed else None):
            self.attempt()
        else:
            self._fail(error)

    def _failures(self) -> Retries:
        if self._retries is None:
            task, via = self._request.task, self._head.query.via
            self._retries = Retries(self._node.rankings, task, via, self._ranking.next_hop)
        return self._retries

    def _refuse(self) -> None:
        task = self._request.task
        if self._retries is not None and self._retries.last_error is not None:
            error = self._retries.last_error
        else:
            cut_off = CutOff(f"no node that can be reached has a model for '{task}'")
            error = _busy(task) if self._ranking.options else cut_off
        is_cut_off = isinstance(error, CutOff)
        # A policy learns of a full repository only at the end of the slot.
        is_busy = error.status == 503 and not self._head.query.has_needs
        placement, holder = self._node.placement, self._ranking.holder
        if (is_cut_off or is_busy) and placement.needs_fallback(holder, is_cut_off) and is_cut_off:
            self._wait()
        elif error.status == 503 and not self._head.query.via and self._node.files_are_changing():
            self._retries = None
            self._wait(_WAIT_FOR_CHANGE_SECONDS)
        elif not (is_cut_off and self._ask_sibling_to_load()):
            self._fail(error)

    def _succeed(self, answer: Answer, link_ms: tuple[float, float] = (0.0, 0.0)) -> None:
        if self._costs is not None:
            add_explanation(answer, self._costs, self._ranking.alpha, *link_ms)
        now = clock.now()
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
        self._stop_work()
        self._retries = None
        if isinstance(error, RequestError):
            # The traceback's frames would keep the image in memory until a garbage collection.
            error.__traceback__ = None
            # Refused requests count as demand. Invalid ones must not move models.
            if error.status == 503:
                holder = self._node.rankings.network.holders.get(request.task, request.task)
                self._node.accounting.refused(holder, self._head.query.via, request.started)
        request.leave(error)
        done(error)

    def _stop_work(self) -> None:
        if self._copy is not None:
            self._copy.running -= 1
        if self._work is not None:
            self._work.cancel()
        if self._transfer is not None:
            self._transfer.end(clock.now())
        if self._sent_to is not None:
            self._sent_to.in_flight -= 1
        self._copy = self._work = self._transfer = self._sent_to = None


def _busy(task: str) -> RequestError:
    return unavailable(f"every model that could serve '{task}' is busy")
