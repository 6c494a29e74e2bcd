"""The peers that can take a task's requests: the next live site on each way, and the siblings."""

import asyncio
from collections.abc import Callable, Container, Iterable
from itertools import chain
from typing import NamedTuple

from infida.network import Network
from infida.node.config.credentials import Credentials
from infida.node.config.node_client import NodeClient
from infida.node.config.settings import Settings
from infida.node.peers.link import Link
from infida.node.peers.pace import Pace
from infida.node.peers.peer import Peer
from infida.node.peers.wire import Uplink
from infida.placement.routing import Offer
from infida_base import clock

# Links above 400 Mbit/s are not advertised.
_LEAST_MS_PER_KB = 0.02
_CATCHING_UP_SECONDS = 2.0


class _Way(NamedTuple):
    """The way to one repository."""

    stages: list[list[Peer]]
    names: frozenset[str]

    def next_hops(self, avoid: Container[object]) -> list[Peer]:
        """Return the nearest nodes that may be alive. Draining ones are the last choice."""
        stopping: list[Peer] = []
        for stage in self.stages:
            alive = [peer for peer in stage if peer.up is not False and peer not in avoid]
            if working := [peer for peer in alive if not peer.draining]:
                return working
            stopping = stopping or alive
        return stopping


class Neighbours(NamedTuple):
    """The peers that one network gives this node."""

    network: Network
    peers: dict[str, Peer]
    paths: dict[str, tuple[str, ...]]
    """For each peer, these are the nodes from this one to it."""
    siblings: list[Peer]
    ways: dict[str, list[_Way]]


class Upstream:
    def __init__(
        self,
        settings: Settings,
        credentials: Credentials,
        on_change: Callable[[str], None],
    ) -> None:
        self.peers: dict[str, Peer] = {}
        """These are the siblings and the nodes on this node's ways.

        The nodes beyond a live one are not watched.
        """
        self.siblings: list[Peer] = []
        self._settings, self._credentials = settings, credentials
        self.news = asyncio.Event()
        """This is set when a peer has answered or failed."""
        self._on_change = on_change
        # All ways have one pace, so that a standby is well known when it is needed.
        self._pace, self._site_pace = Pace(), Pace(always_live=True)
        self._ways: dict[str, list[_Way]] = {}

    @property
    def links(self) -> list[Link]:
        """Return the links to the watched peers."""
        return [*dict.fromkeys(peer.link for peer in self.watched)]

    @property
    def watched(self) -> list[Peer]:
        return [peer for peer in self.peers.values() if peer.watched]

    def prepare(self, network: Network) -> Neighbours:
        """Work out the peers and the ways in this network. Nothing changes until `adopt`."""
        here, sites = self._settings.name, network.sites
        ways = {task: network.ways(here, task) for task in network.tasks}
        siblings = sites.siblings(here)
        paths: dict[str, tuple[str, ...]] = {name: (here, name) for name in siblings}
        for way in chain(*ways.values()):
            for depth, stage in enumerate(way):
                before = (here, *(passed[0] for passed in way[:depth]))
                paths = {name: (*before, name) for name in stage} | paths
        # A node that is shut out may be in a thief's hands, so it gets no image.
        paths = {name: path for name, path in paths.items() if not network.nodes[name].is_shut_out}
        links = {peer.link.name: peer.link for peer in self.peers.values()}
        peers = {}
        for name in paths:
            # The nodes of another site are all behind one link.
            far_end = name if name in siblings else sites.site_of[name]
            link = links.setdefault(far_end, Link(far_end))
            url, old = self._settings.peer_url(network, name), self.peers.get(name)
            if old and old.http.url == url and old.link is link:
                peers[name] = old
            else:
                pace = self._site_pace if name in siblings else self._pace
                http = NodeClient(url, self._credentials, name)
                peers[name] = Peer(name, http, link, pace, self._peer_changed)

        def peers_in(names: Iterable[str]) -> list[Peer]:
            return [peers[name] for name in names if name in peers]

        with_peers = {
            task: [_Way([*map(peers_in, way)], frozenset(chain(*way))) for way in each]
            for task, each in ways.items()
        }
        return Neighbours(network, peers, paths, peers_in(siblings), with_peers)

    def adopt(self, neighbours: Neighbours) -> None:
        network, peers, paths, self.siblings, self._ways = neighbours
        for name, peer in self.peers.items():
            if peers.get(name) is not peer:
                peer.watch(False)
        self.peers = peers
        for name, peer in peers.items():
            peer.configure(network, paths[name], self._settings.is_launched_with_all)
        self._rewatch()
        self._pace.end_pauses()

    def is_catching_up(self) -> bool:
        """Return whether a node that was quiet is still asking its peers anew.

        Call this for a request that has nowhere to go.
        """
        self._pace.rely()
        woke_at = self._pace.woke_at
        is_recent = clock.now() < woke_at + _CATCHING_UP_SECONDS
        return is_recent and any(peer.asked_at < woke_at for peer in self.watched)

    def live_siblings(self) -> list[Peer]:
        """Return the siblings that have answered and are not stopping."""
        return [peer for peer in self.siblings if peer.up and not peer.draining]

    def next_hops(self, task: str, avoid: Container[object] = ()) -> list[list[Peer]]:
        """Return groups of equally good next hops, in order of preference."""
        sound, doubtful = [], []
        for way in self._ways.get(task, ()):
            hops = way.next_hops(avoid)
            sound.append([hop for hop in hops if _reaches_repository(hop, task, way)])
            doubtful.append([hop for hop in hops if hop not in sound[-1]])
        return [group for group in sound + doubtful if group]

    def next_hop(self, task: str) -> Peer | None:
        return next((group[0] for group in self.next_hops(task)), None)

    def offers(self, hop: Peer, task: str) -> list[Offer]:
        """Return what the hop offers on our ways through it."""
        offers, ways = hop.offers.get(task, []), self._ways[task]
        if len(ways) == 1:
            return offers
        # A hop's own first choice may lead through this node, and then its offers came from here.
        names = {name for way in ways if hop.name in way.names for name in way.names}
        return [offer for offer in offers if offer.node in names]

    def uplinks(self) -> dict[str, Uplink]:
        """Return what the links add, for each node on the ways that lies beyond a narrow link."""
        found, now = {}, clock.now()
        narrow = (p.uplinks or p.link.upload_ms(1000) > _LEAST_MS_PER_KB for p in self.watched)
        if not any(narrow):
            return {}
        for task in self._ways:
            if (hop := self.next_hop(task)) is not None:
                link = hop.link
                for name in {offer.node for offer in self.offers(hop, task)}:
                    beyond = hop.uplink_to(name)
                    total = Uplink(
                        beyond.ms_per_kb + link.upload_ms(1000),
                        beyond.wait_ms + link.wait_ms(now),
                        beyond.placement_ms + link.placement_ms,
                    )
                    if total.ms_per_kb > _LEAST_MS_PER_KB:
                        found[name] = total
        return found

    def tick(self, seconds: float, had_requests: bool, has_nodes_below: bool) -> None:
        now = clock.now()
        if had_requests:
            self._pace.last_request = now
        for link in self.links:
            link.tick(seconds, now)
        for peer in self.watched:
            if peer.link.is_overdue(now):
                peer.speed_test.start(now)
            elif has_nodes_below and peer.up:
                # They may avoid a link that this node says is slow, so no upload would correct it.
                peer.speed_test.start_if_unused(now)
            if peer.lag.tick(had_requests):
                self._offers_changed(self._ways)

    def close(self) -> None:
        for peer in self.peers.values():
            peer.watch(False)
            peer.http.close()

    def _peer_changed(self, peer: Peer, tasks: Iterable[str] | None) -> None:
        self.news.set()
        if tasks is None:
            self._rewatch()
        else:
            self._offers_changed(tasks)

    def _offers_changed(self, tasks: Iterable[str]) -> None:
        for task in tasks:
            self._on_change(task)

    def _rewatch(self) -> None:
        """Watch each way up to its first healthy node, so that we see a dead one return."""
        wanted = set(self.siblings)
        for way in (way for ways in self._ways.values() for way in ways):
            for stage in way.stages:
                wanted.update(stage)
                if any(peer.up is not False and not peer.draining for peer in stage):
                    break
        for peer in self.peers.values():
            peer.watch(peer in wanted)
        self._offers_changed(self._ways)


def _reaches_repository(hop: Peer, task: str, way: _Way) -> bool:
    offers = hop.offers.get(task, ())
    return not hop.draining and any(offer.pinned and offer.node in way.names for offer in offers)
