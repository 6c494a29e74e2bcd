"""Each task's options, ranked when a model or an advert changes and not for every request."""

import math
from dataclasses import dataclass

from infida.network import Network
from infida.node.errors import RequestError
from infida.node.execution.pool import Offered, Pool
from infida.node.execution.slowdown import Slowdown
from infida.node.peers.adverts import Reachable
from infida.node.peers.link import LEAST_MEASURED_BYTES
from infida.node.peers.peer import Peer
from infida.node.peers.upstream import Upstream
from infida.node.peers.wire import InputSize
from infida.placement.routing import LocalQueue, Offer, Option, rank


@dataclass(frozen=True, slots=True)
class Ranking:
    task: str
    holder: str
    """The task under whose name its models are loaded and its demand is counted."""
    alpha: float
    options: list[Option]
    local: dict[str, Offered]
    """By variant."""
    next_hop: Peer | None
    upstream_known: bool
    classes: frozenset[str] | None
    repository_cost_ms: float | None
    """The cost from this node, or the last known one if the repository is unreachable."""
    inputs: dict[str, InputSize]
    """By variant, for the real models upstream that a request may reach."""
    may_shrink: bool
    least_upload_bytes: float
    """From this size on, the links' rates count in the choice."""


class Rankings(dict[str | None, Ranking]):
    """By task, with None for the first task. Raises RequestError for an unknown one."""

    def __init__(
        self, network: Network, name: str, slowdown: Slowdown, pool: Pool, upstream: Upstream
    ) -> None:
        self.network = network
        self._name, self._slowdown, self._pool, self._upstream = name, slowdown, pool, upstream
        self._repository_cost_ms: dict[str, float] = {}

    def __missing__(self, task: str | None) -> Ranking:
        route = self[task] = self._rank(task or self.network.spec.tasks[0].name)
        return route

    def reachable(self, task: str) -> Reachable:
        ranking = self[task]
        own = {name: held.copies[0].item.variant.input for name, held in ranking.local.items()}
        inputs = {name: InputSize.of(spec) for name, spec in own.items() if spec}
        offers = [option.offer for option in ranking.options]
        return Reachable(offers, {} if self.network.emulated else ranking.inputs | inputs)

    def forget(self, task: str) -> None:
        self.pop(task, None)
        self.pop(None, None)

    def _rank(self, task: str) -> Ranking:
        if (spec := self.network.tasks.get(task)) is None:
            names = list(self.network.tasks)
            message = f"unknown task '{task}'; use one of: {', '.join(names)}"
            raise RequestError(404, message, tasks=names)
        offers: list[tuple[Offer, LocalQueue | None]] = []
        local = {}
        holder = self.network.holders[task]
        held = {i.model.variant: i for i in self._pool.offered if i.model.task == holder}
        for variant, item in held.items():
            local[variant] = self._pool.offered[item]
            queue = local[variant].queue
            inference_ms = item.model.inference_ms * self._slowdown.of(variant)
            own = Offer(self._name, variant, item.model.accuracy, 0.0, inference_ms)
            wait_ms, load, room = queue.advertised
            own = own._replace(wait_ms=wait_ms, load=load, room=room, pinned=item.pinned)
            offers.append((own, queue))
        if hop := self._upstream.next_hop(task):
            offers += [
                (o._replace(rtt_ms=o.rtt_ms + hop.rtt_ms, lag_ms=o.lag_ms + hop.lag.cost_ms), None)
                for o in hop.offers.get(task, ())
            ]
        alpha = self.network.spec.alpha
        options = rank(offers, alpha)
        for option in options:
            if option.offer.pinned:
                self._repository_cost_ms[task] = option.offer.cost_ms(alpha)
        classes = None if spec.classes is None else frozenset(spec.classes)
        known = len(options) > len(local)
        repository_cost_ms = self._repository_cost_ms.get(task)
        imposed = self.network.spec.inject_rtt and self.network.mbit_s(
            self.network.route(self._name, task)
        )
        least_bytes = math.inf if hop is None else 0 if imposed else LEAST_MEASURED_BYTES
        return Ranking(
            task, holder, alpha, options, local, hop, known, classes, repository_cost_ms,
            self._upstream_inputs(task, hop), spec.shrink, least_bytes
        )  # fmt: skip

    def _upstream_inputs(self, task: str, hop: Peer | None) -> dict[str, InputSize]:
        if hop is None or self.network.emulated:
            return {}
        # A node of the first release advertises no inputs, so those come from our own catalog.
        known = {v.name: InputSize.of(v.input) for v in self.network.variants(task) if v.input}
        known |= (advertised := hop.inputs.get(task, {}))
        names = {offer.variant for offer in hop.offers.get(task, ())} | advertised.keys()
        # Without one model's input, no size is known to be enough.
        return {name: known[name] for name in sorted(names)} if names <= known.keys() else {}
