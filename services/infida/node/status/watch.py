"""Whether someone looks at the fleet, here or at a node above. Adverts pass that down."""

import math
from collections.abc import Callable

from infida.node.peers.peer import Peer
from infida.node.peers.wire import Watched
from infida_base import clock

# A quiet node learns of it up to 25 s late, and so does a quiet node below that one.
_SECONDS = 90.0
_SUMMARIES_A_SECOND = 100
# Each hop takes this off, so that a watch that goes in a circle ends.
_HOP_SECONDS = 1.0


def watch_of(peer: Peer) -> Watched | None:
    """What is left of the watch that the peer's last advert told of."""
    if (advert := peer.advert) is None:
        return None
    # Release 504dbbf names each node that it wants, and needs its status every second.
    watched = advert.watched or Watched(1.0, max(advert.wanted_statuses.values(), default=0.0))
    left = min(watched.seconds, _SECONDS) - (clock.now() - peer.heard_at)
    return Watched(watched.interval_seconds, left) if left > 0 else None


class Watch:
    def __init__(self, on_start: Callable[[], None]) -> None:
        self._on_start = on_start
        self._until, self._interval_seconds = -math.inf, 0.0

    @property
    def current(self) -> Watched | None:
        left = self._until - clock.now()
        return Watched(self._interval_seconds, round(left, 1)) if left > 0 else None

    def renew(self, nodes: int) -> bool:
        """Someone has asked about so many nodes. True if nobody was watching."""
        return self._extend(max(1.0, nodes / _SUMMARIES_A_SECOND), _SECONDS)

    def follow(self, peer: Peer) -> None:
        if (above := watch_of(peer)) and above.seconds > _HOP_SECONDS:
            self._extend(above.interval_seconds, above.seconds - _HOP_SECONDS)

    def _extend(self, interval_seconds: float, seconds: float) -> bool:
        now = clock.now()
        is_new = now >= self._until
        if now + seconds > self._until:
            self._until, self._interval_seconds = now + seconds, interval_seconds
        if is_new:
            self._on_start()
        return is_new
