"""The peers that can take a task's requests: the next live site on each way, and the siblings."""

import asyncio
from collections.abc import Callable, Container, Iterable
from itertools import chain
from typing import NamedTuple

from infida.network import Network
from infida.node.config.credentials import Credentials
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
    """To one repository."""

    stages: list[list[Peer]]
    names: frozenset[str]

    def next_hops(self, avoid: Container[object]) -> list[Peer]:
        """The nearest nodes that may be alive. Draining ones are the last choice."""
        stopping: list[Peer] = []
        for stage in self.stages:
            alive = [peer for peer in stage if peer.up is not False and peer not in avoid]
            if working := [peer for peer in alive if not peer.draining]:
                return working
            stopping = stopping or alive
        return stopping


class Upstream:
    def __init__(
        self,
        settings: Settings,
        credentials: Credentials,
        on_change: Callable[[str], None],
    ) -> None:
        self.peers: dict[str, Peer] = {}
        """The siblings and the nodes on its ways. Those beyond a live one are not watched."""
        self.siblings: list[Peer] = []
        self._settings, self._credentials = settings, credentials
        self.news = asyncio.Event()
        """Set when a peer has answered or failed."""
        self._on_change = on_change
        # One pace for all ways, so that a standby is well known when it is needed.
        self._pace, self._site_pace = Pace(), Pace(always_live=True)
        self._ways: dict[str, list[_Way]] = {}
        self._links: dict[str, Link] = {}

    @property
    def links(self) -> list[Link]:
        """Those to the watched peers."""
        return [*dict.fromkeys(peer.link for peer in self.watched)]

    @property
    def watched(self) -> list[Peer]:
        return [peer for peer in self.peers.values() if peer.watched]

    def adopt(self, network: Network) -> None:
        here, sites, old = self._settings.name, network.sites, self.peers
        ways = {task: network.ways(here, task) for task in network.tasks}
        paths = {name: (here, name) for name in sites.siblings(here)}
        routes: dict[str, tuple[str, ...]] = {**paths}
        for way in (way for each in ways.values() for way in each):
            for depth, stage in enumerate(way):
                before = (here, *(passed[0] for passed in way[:depth]))
                routes = {name: (*before, name) for name in stage} | routes
        self.peers = peers = {}
        for name, route in routes.items():
            # The nodes of another site are all behind one link.
            to, url = (
                name if name in paths else sites.site_of[name],
                self._settings.peer_url(network, name),
            )
            link = self._links.setdefault(to, Link(to))
            pace = self._site_pace if name in paths else self._pace
            same = name in old and old[name].http.url == url and old[name].link is link
            headers = self._credentials.headers_for(name)
            peers[name] = (
                old.pop(name) if same else Peer(name, url, headers, link, pace, self._peer_changed)
            )
            peers[name].configure(network, route, self._settings.is_launched_with_all)
        for gone in old.values():
            gone.watch(False)
        self.siblings = [peers[name] for name in paths]
        self._ways = {
            task: [
                _Way([[peers[n] for n in stage] for stage in way], frozenset(chain(*way)))
                for way in each
            ]
            for task, each in ways.items()
        }
        self._rewatch()
        self._pace.end_pauses()

    def is_catching_up(self) -> bool:
        """For a request with nowhere to go: whether a quiet node is still asking its peers anew."""
        self._pace.rely()
        woke_at = self._pace.woke_at
        is_recent = clock.now() < woke_at + _CATCHING_UP_SECONDS
        return is_recent and any(peer.asked_at < woke_at for peer in self.watched)

    def live_siblings(self) -> list[Peer]:
        """Those that have answered and are not stopping."""
        return [peer for peer in self.siblings if peer.up and not peer.draining]

    def next_hops(self, task: str, avoid: Container[object] = ()) -> list[list[Peer]]:
        """In order of preference, groups of equally good next hops."""
        sound, doubtful = [], []
        for way in self._ways.get(task, ()):
            hops = way.next_hops(avoid)
            sound.append([hop for hop in hops if _reaches_repository(hop, task, way)])
            doubtful.append([hop for hop in hops if hop not in sound[-1]])
        return [group for group in sound + doubtful if group]

    def next_hop(self, task: str) -> Peer | None:
        return next((group[0] for group in self.next_hops(task)), None)

    def offers(self, hop: Peer, task: str) -> list[Offer]:
        """What the hop offers on our ways through it."""
        offers, ways = hop.offers.get(task, []), self._ways[task]
        if len(ways) == 1:
            return offers
        # A hop's own first choice may lead through this node, and then its offers came from here.
        names = {name for way in ways if hop.name in way.names for name in way.names}
        return [offer for offer in offers if offer.node in names]

    def uplinks(self) -> dict[str, Uplink]:
        """For each node on the ways that lies beyond a narrow link, what the links add."""
        found, now = {}, clock.now()
        narrow = (p.uplinks or p.link.upload_ms(1000) > _LEAST_MS_PER_KB for p in self.watched)
        for task in self._ways if any(narrow) else ():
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
