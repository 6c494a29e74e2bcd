"""The one request path: choose, then run here or forward. Every protocol ends up in `infer`."""

import asyncio
import math
from random import random
from time import monotonic

import orjson

from infida.node.admission import Ticket
from infida.node.counters import Counters
from infida.node.demand import SlotCounts
from infida.node.errors import CutOff, ModelFailure, RequestError, unavailable
from infida.node.needs import add_explanation, meeting_needs, weigh
from infida.node.peer import Peer, error_text
from infida.node.pool import Pool
from infida.node.query import Answer, Query, forward_target
from infida.node.routes import Route, Routes
from infida.node.upstream import Upstream
from infida.node.wire import MAX_HOPS
from infida.placement.routing import Offer, choose
from infida_loadgen.http import NO_ANSWER

MAX_ATTEMPTS = 4
# The request itself is at fault, so no other node would do better.
_FINAL_STATUSES = frozenset({400, 413, 415, 422})


class Dispatcher:
    def __init__(
        self,
        name: str,
        routes: Routes,
        pool: Pool,
        upstream: Upstream,
        demand: SlotCounts,
        counters: Counters,
    ) -> None:
        self._name, self._routes, self._pool = name, routes, pool
        self._upstream, self._demand, self._counters = upstream, demand, counters
        self._emulated = routes.network.emulated

    async def infer(self, query: Query, image: bytes, ticket: Ticket) -> Answer:
        name, via, spec = self._name, query.via, self._routes.network.spec
        task = query.task or spec.tasks[0].name
        route = self._routes[task]
        ticket.task = task
        if name in via or len(via) >= MAX_HOPS:
            raise RequestError(508, "the request goes in circles; the nodes' files disagree")
        entry = via[0] if via else name
        try:
            answer = await self._attempt(task, route, query, image, ticket)
        except RequestError as error:
            # Refused requests are demand; bad ones must not move models.
            if error.status == 503:
                self._demand.count(task, entry, None, ticket.started)
            raise
        now = monotonic()
        self._demand.count(task, entry, answer["variant"] if answer["node"] == name else None, now)
        latency_ms = (now - ticket.started) * 1000
        answer["timing_ms"]["total"] = int(latency_ms * 100) / 100
        if not via:
            self._counters.answered(answer, latency_ms, spec.alpha, route.repository_cost_ms)
        return answer

    async def _attempt(
        self, task: str, route: Route, query: Query, image: bytes, ticket: Ticket
    ) -> Answer:
        hop = route.next_hop
        avoided: list[Peer | None] = []
        failure: RequestError | None = None
        rows = None
        for _ in range(MAX_ATTEMPTS):
            while not route.options and self._pool.expects(task):
                await asyncio.sleep(0.02)
                route = self._routes[task]
            now, draw, options = monotonic(), random(), route.options
            if query.min_accuracy or query.max_latency_ms < math.inf:
                options = meeting_needs(options, query, ticket.rtt_ms, now)
            # A new next hop has sent no advert yet, and a forwarded request is worth a try.
            try_anyway = not route.upstream_known or (bool(query.via) and bool(options))
            if hop is None:
                options = [option for option in options if option.queue is not None]
            option = choose(options, now, draw)
            if query.explain:
                alpha = self._routes.network.spec.alpha
                rows = weigh(route.options, query, alpha, ticket.rtt_ms, now, draw)
            try:
                if option is not None and option.queue is not None:
                    answer = await self._run(task, route, option.offer, query, image)
                elif hop is not None and (option is not None or try_anyway):
                    answer = await self._forward(hop, task, query, image, ticket)
                else:
                    break
            except ModelFailure as error:
                failure = unavailable(f"a model failed on {self._name}: {error}")
            except CutOff as lost:
                failure = lost
                avoided.append(hop)
                hop = self._upstream.next_hop(task, avoided)
            except RequestError as refusal:
                if refusal.status in _FINAL_STATUSES:
                    raise
                failure, hop = refusal, None
            else:
                if rows is not None:
                    add_explanation(answer, rows, alpha)
                return answer
            route = self._routes[task]
        if failure is None and route.options:
            failure = unavailable(f"every model that could serve '{task}' is busy")
        raise failure or CutOff(f"no node that can be reached has a model for '{task}'")

    async def _run(
        self, task: str, route: Route, offer: Offer, query: Query, image: bytes
    ) -> Answer:
        copies, queue = route.local[offer.variant]
        for copy in copies:
            if copy.runner.lane is queue.shortest:
                break
        copy.running += 1
        try:
            result = await copy.runner.run(image, query.min_score, route.classes)
        except ModelFailure as error:
            self._pool.report_failure(copy, error)
            raise
        finally:
            copy.running -= 1
        queue.joined(result["timing_ms"]["queue"])
        self._counters.inferences[task, offer.variant] += 1
        return {
            "task": task,
            "variant": offer.variant,
            "accuracy": offer.accuracy,
            "node": self._name,
            "path": [*query.via, self._name],
            "emulated": self._emulated,
            **result,
        }

    async def _forward(
        self, hop: Peer, task: str, query: Query, image: bytes, ticket: Ticket
    ) -> Answer:
        # Clocks differ between nodes, so the deadline travels as the time that is left.
        headers = b"x-infida-left-ms: %d\r\nx-infida-rtt-ms: %.2f\r\n%b" % (
            max(0.0, (ticket.deadline - monotonic()) * 1000 - hop.rtt_ms),
            ticket.rtt_ms + hop.rtt_ms,
            ticket.trace,
        )
        target = forward_target(query, task, self._name)
        self._counters.forwarded[hop.name] += 1
        status, body = await hop.request(hop.origin.message(b"POST", target, image, headers))
        try:
            content: Answer = orjson.loads(body) if status != NO_ANSWER else {}
        except ValueError:
            content = {}
        if status == 200 and "timing_ms" in content:
            return content
        if "error" not in content or status == 401:
            raise CutOff(f"cannot reach {hop.name}: {error_text(status, body)}")
        if content.get("cut_off"):
            raise CutOff(f"{hop.name} cannot reach a model for '{task}'")
        if status in _FINAL_STATUSES or status in (503, 504):
            raise RequestError(status, content.pop("error"), **content)
        raise unavailable(f"{hop.name} could not take the request: {content['error']}")
