"""What a request has tried without success, and where it may still go."""

from dataclasses import dataclass, field

from infida.node.errors import CutOff, RequestError
from infida.node.peers.peer import Peer
from infida.node.requests import spreading
from infida.node.requests.ranking import Rankings

MAX_ATTEMPTS = 4


@dataclass
class Retries:
    _rankings: Rankings
    _task: str
    _via: tuple[str, ...]
    hop: Peer | None
    """The next hop that the request may still use."""
    last_error: RequestError | None = None
    avoided: list[Peer | None] = field(default_factory=list)
    _attempts: int = 0

    def failed(self, error: RequestError, peer: Peer | None) -> bool:
        """Whether to try again. A `peer` at fault is left out from now on, which bounds those."""
        self.last_error = error
        if peer is None:
            self._attempts += 1
        else:
            self.avoided.append(peer)
            if peer is self.hop:
                self.hop = self._next_hop(self.avoided, go_around=isinstance(error, CutOff))
        return self._attempts < MAX_ATTEMPTS

    def has_other_hop(self, hop: Peer) -> bool:
        other = self._next_hop([hop, *self.avoided], go_around=False)
        return bool(other and other.offers.get(self._task))

    def _next_hop(self, tried: list[Peer | None], go_around: bool) -> Peer | None:
        return spreading.next_hop(self._rankings, self._task, self._via, tried, go_around)
