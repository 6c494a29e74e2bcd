"""Choosing among peers that could equally take a request: the nodes of a site, or repositories.

Adverts are up to half a second old, so our own unanswered requests count as a peer's queue too.
"""

import math
from collections.abc import Collection

from infida.node.peers.peer import Peer
from infida.node.peers.upstream import Upstream
from infida.node.requests.ranking import Ranking, Rankings
from infida.placement.routing import Option
from infida_base import chance


def _cost_ms(peer: Peer, options: list[Option]) -> tuple[float, float]:
    costs = (
        o.cost_ms + o.offer.wait_ms + peer.in_flight * o.offer.inference_ms / o.offer.room**0.5
        for o in options
        if o.queue is None and o.offer.room
    )
    return min(costs, default=math.inf), chance.draw()


def next_hop(
    rankings: Rankings,
    task: str,
    via: Collection[str],
    tried: Collection[Peer | None] = (),
    go_around: bool = False,
) -> Peer | None:
    """The least busy of the preferred hops. With `go_around`, those `tried` count as dead."""
    for group in rankings.upstream.next_hops(task, tried if go_around else ()):
        if hops := [hop for hop in group if hop not in tried and hop.name not in via]:
            return min(hops, key=lambda hop: _cost_ms(hop, rankings.through(task, hop).options))
    return None


def sibling(
    ranking: Ranking, upstream: Upstream, via: Collection[str], tried: Collection[Peer | None]
) -> Peer | None:
    """The best sibling for the task. A request takes only one step sideways."""
    if any(peer.name in via for peer in upstream.siblings):
        return None
    peers = [peer for peer in ranking.beside if peer not in tried]
    return min(peers, key=lambda peer: _cost_ms(peer, ranking.beside[peer]), default=None)


def sibling_that_may_load(
    rankings: Rankings, via: Collection[str], tried: Collection[Peer | None]
) -> Peer | None:
    """One to ask when this node cannot load a model that a request needs.

    Only for a request that entered here. A node below tries each of the site's nodes itself.
    """
    nodes = rankings.network.nodes
    peers = () if via else rankings.upstream.live_siblings()
    return next((p for p in peers if p not in tried and nodes[p.name].memory_mb != 0), None)
