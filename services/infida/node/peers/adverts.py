"""Adverts: telling downstream neighbours which models this node and its upstream offer."""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from time import monotonic

from infida.network import Network
from infida.node.peers.peer import HEARTBEAT_SECONDS
from infida.node.peers.wire import ADVERT, Advert
from infida.node.timers import wait_for
from infida.placement.routing import Offer, worth_advertising

COALESCE_SECONDS = 0.1
# Smaller lags are not advertised. They change often, and each change resends every task.
_LEAST_LAG_MS = 15.0


class Adverts:
    def __init__(self, network: Network, offers_for: Callable[[str], Iterable[Offer]]) -> None:
        self.network, self._offers_for = network, offers_for
        self._draining = False
        # This makes versions differ after a restart, so that a neighbour asks for everything again.
        self._run = secrets.token_hex(4)
        self._version = 0
        self._published: dict[str, tuple[int, list[Offer]]] = {}
        self._stale = set(network.tasks)
        self._changed = asyncio.Event()
        self._has_listeners = False
        self._scheduled = False

    def changed(self, task: str) -> None:
        self._stale.add(task)
        if self._has_listeners and not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_later(COALESCE_SECONDS, self._publish)

    def announce_draining(self) -> None:
        self._draining = True
        self._next_version()

    async def after(self, since: str) -> bytes:
        """The changes after version `since`. Waits for a change or for the next heartbeat."""
        asked = monotonic()
        run, _, serial = since.partition("-")
        known = int(serial) if run == self._run and serial.isdecimal() else -1
        if not self._has_listeners:
            self._has_listeners = True
            self._publish()
        if known == self._version:
            await wait_for(self._changed, HEARTBEAT_SECONDS)
        advert = Advert(
            version=f"{self._run}-{self._version}",
            complete=known < 0,
            fingerprint=self.network.fingerprint,
            draining=self._draining,
            held_ms=(monotonic() - asked) * 1000,
            offers={task: offers for task, (at, offers) in self._published.items() if at > known},
        )
        return ADVERT.dump_json(advert)

    def _publish(self) -> None:
        stale, self._stale, self._scheduled = self._stale, set(), False
        changed = False
        for task in stale:
            known = self._offers_for(task) if task in self.network.tasks else ()
            advertised, alpha = map(_without_small_lag, known), self.network.spec.alpha
            offers = worth_advertising(sorted(advertised, key=lambda offer: offer.cost_ms(alpha)))
            if offers != self._published.get(task, (0, []))[1]:
                self._published[task] = (self._version + 1, offers)
                changed = True
        if changed:
            self._next_version()

    def _next_version(self) -> None:
        self._version += 1
        self._changed.set()
        self._changed = asyncio.Event()


def _without_small_lag(offer: Offer) -> Offer:
    return offer._replace(lag_ms=0.0) if 0 < offer.lag_ms < _LEAST_LAG_MS else offer
