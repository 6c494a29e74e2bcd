"""The way to each task's repository: the next live node on its path."""

from collections.abc import Callable, Container, Iterable
from time import monotonic

from infida.network import Network
from infida.node.peers.peer import Peer
from infida.node.peers.wire import Uplink
from infida.node.settings import Settings

_NO_UPLINK = Uplink()
# Links above 400 Mbit/s are not advertised.
_LEAST_MS_PER_KB = 0.02


class Upstream:
    def __init__(self, settings: Settings, secret: str, on_change: Callable[[str], None]) -> None:
        self.peers: dict[str, Peer] = {}
        """Every other node. Only those that are next on some path are watched."""
        self._settings = settings
        self._secret = secret
        self._on_change = on_change
        self._paths: dict[str, list[Peer]] = {}

    @property
    def watched(self) -> list[Peer]:
        return [peer for peer in self.peers.values() if peer.watched]

    def adopt(self, network: Network) -> None:
        here, old = self._settings.name, dict(self.peers)
        urls = {name: self._settings.peer_url(network, name) for name in network.nodes}
        self.peers = {
            name: old.pop(name)
            if name in old and old[name].http.url == url
            else Peer(name, url, self._secret, self._peer_changed)
            for name, url in urls.items()
            if name != here
        }
        for gone in old.values():
            gone.watch(False)
        routes = {task: network.route(here, task) for task in network.tasks}
        self._paths = {task: [self.peers[name] for name in r[1:]] for task, r in routes.items()}
        for route in set(routes.values()):
            for length in range(2, len(route) + 1):
                self.peers[route[length - 1]].configure(network, route[:length])
        self._rewatch()

    def next_hop(self, task: str, avoid: Container[Peer | None] = ()) -> Peer | None:
        """The nearest node on the path that may be alive. A draining one is the last choice."""
        stopping = None
        for peer in self._paths.get(task, ()):
            if peer.up is not False and peer not in avoid:
                if not peer.draining:
                    return peer
                stopping = stopping or peer
        return stopping

    def uplinks(self) -> dict[str, Uplink]:
        """For each node on the paths that lies beyond a narrow link, what the links add."""
        found, now = {}, monotonic()
        for task, path in self._paths.items():
            if (hop := self.next_hop(task)) is not None:
                link = hop.link
                for peer in path[path.index(hop) :]:
                    beyond = hop.uplinks.get(peer.name, _NO_UPLINK)
                    total = Uplink(
                        beyond.ms_per_kb + link.upload_ms(1000),
                        beyond.wait_ms + link.wait_ms(now),
                        beyond.placement_ms + link.placement_ms,
                    )
                    if total.ms_per_kb > _LEAST_MS_PER_KB:
                        found[peer.name] = total
        return found

    def tick(self, seconds: float, had_requests: bool) -> None:
        for peer in self.watched:
            peer.link.tick(seconds)
            if peer.link.is_overdue(now := monotonic()):
                peer.speed_test.start(now, peer.real_rtt_ms)
            if peer.lag.tick(had_requests):
                self._peer_changed(peer, self._paths)

    def close(self) -> None:
        for peer in self.peers.values():
            peer.watch(False)
            peer.http.close()

    def _peer_changed(self, peer: Peer, tasks: Iterable[str] | None) -> None:
        if tasks is None:
            self._rewatch()
        for task in tasks or ():
            if peer is self.next_hop(task):
                self._on_change(task)

    def _rewatch(self) -> None:
        """Watch each path up to its first healthy node, so that we see a dead one return."""
        wanted = set()
        for path in self._paths.values():
            for peer in path:
                wanted.add(peer)
                if peer.up is not False and not peer.draining:
                    break
        for peer in self.peers.values():
            peer.watch(peer in wanted)
        for task in self._paths:
            self._on_change(task)
