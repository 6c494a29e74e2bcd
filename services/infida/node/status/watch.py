"""Tracking whether someone watches the fleet, here or at a node above.

Adverts tell the nodes below about it, and those then send their summaries more often.
"""

import math
from collections.abc import Callable

from infida.node.peers.peer import Peer
from infida.node.peers.wire import Watched
from infida_base import clock

# A watch lasts this long. A quiet node learns of it up to 25 s late, and each quiet node below adds
# as much again.
_SECONDS = 90.0
_SUMMARIES_A_SECOND = 100
# Each hop shortens the watch by this, so that a watch that goes in a circle ends.
_HOP_SECONDS = 1.0


def watch_of(peer: Peer) -> Watched | None:
    """Return what is left of the watch in the peer's last advert, or None if it has ended."""
    if (advert := peer.advert) is None:
        return None
    # Release 0.1.0 names each node that it wants, and needs its status every second.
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
        """Start or extend the watch of a network with this many nodes.

        Return True if nobody was watching before.
        """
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
