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


@dataclass(frozen=True, slots=True, eq=False)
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
    has_choices: bool
    """Whether other next hops may do as well. Each has its own ranking."""
    beside: dict[Peer, list[Option]]
    """The siblings' own models."""


def _seen_from_here(peer: Peer, offers: list[Offer]) -> list[tuple[Offer, LocalQueue | None]]:
    return [
        (o._replace(rtt_ms=o.rtt_ms + peer.rtt_ms, lag_ms=o.lag_ms + peer.lag.cost_ms), None)
        for o in offers
    ]


class Rankings(dict[str | None, Ranking]):
    """By task, with None for the first task. Raises RequestError for an unknown one."""

    def __init__(
        self, network: Network, name: str, slowdown: Slowdown, pool: Pool, upstream: Upstream
    ) -> None:
        self.network = network
        self._name, self._slowdown, self._pool, self.upstream = name, slowdown, pool, upstream
        self._repository_cost_ms: dict[str, float] = {}
        self._by_hop: dict[str, dict[Peer, Ranking]] = {}

    def __missing__(self, task: str | None) -> Ranking:
        name = task or self.network.spec.tasks[0].name
        ranking = self[task] = self._rank(name, self.upstream.next_hop(name), preferred=True)
        return ranking

    def through(self, task: str, hop: Peer) -> Ranking:
        """The task's ranking if the request goes on by `hop`."""
        if (usual := self[task]).next_hop is hop:
            return usual
        if hop not in (others := self._by_hop.setdefault(task, {})):
            others[hop] = self._rank(task, hop, preferred=False)
        return others[hop]

    def reachable(self, task: str) -> Reachable:
        ranking = self[task]
        own = {name: held.copies[0].item.variant.input for name, held in ranking.local.items()}
        inputs = {name: InputSize.of(spec) for name, spec in own.items() if spec}
        options = [*ranking.options, *(each for row in ranking.beside.values() for each in row)]
        for sibling in ranking.beside:
            inputs = self._upstream_inputs(task, sibling) | inputs
        for hop, *_ in self.upstream.next_hops(task)[1:]:
            other = self.through(task, hop)
            options, inputs = options + other.options, other.inputs | inputs
        offers = [*dict.fromkeys(option.offer for option in options)]
        return Reachable(offers, {} if self.network.emulated else ranking.inputs | inputs)

    def forget(self, task: str) -> None:
        self.pop(task, None)
        self.pop(None, None)
        self._by_hop.pop(task, None)

    def _rank(self, task: str, hop: Peer | None, preferred: bool) -> Ranking:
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
        if hop is not None:
            offers += _seen_from_here(hop, self.upstream.offers(hop, task))
        alpha = self.network.spec.alpha
        options = rank(offers, alpha)
        beside = {
            peer: rank(_seen_from_here(peer, own_offers), alpha)
            for peer in self.upstream.siblings
            if (own_offers := [o for o in peer.offers.get(task, ()) if o.node == peer.name])
            and not peer.draining
            and peer is not hop
        }
        pinned = {option.offer.node: option.offer for option in options if option.offer.pinned}
        ordered = [
            pinned[name]
            for name in (self._name, *self.network.repositories[task])
            if name in pinned
        ]
        if preferred and pinned:
            self._repository_cost_ms[task] = (ordered or [*pinned.values()])[0].cost_ms(alpha)
        classes = None if spec.classes is None else frozenset(spec.classes)
        known = len(options) > len(local)
        repository_cost_ms = self._repository_cost_ms.get(task)
        imposed = hop is not None and (hop.link.imposed or (hop.injected and hop.uplinks))
        least_bytes = math.inf if hop is None else 0 if imposed else LEAST_MEASURED_BYTES
        return Ranking(
            task, holder, alpha, options, local, hop, known, classes, repository_cost_ms,
            self._upstream_inputs(task, hop), spec.shrink, least_bytes,
            self.upstream.has_choices(task), beside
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
