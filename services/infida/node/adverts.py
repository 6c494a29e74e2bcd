"""What this node tells its downstream neighbours that it and its upstream can serve."""

import asyncio
import secrets
from time import monotonic

from infida.node.clock import wait_for
from infida.node.peer import HEARTBEAT_SECONDS
from infida.node.routes import Routes
from infida.node.wire import ADVERT, Advert
from infida.placement.routing import Offer, worth_advertising

COALESCE_SECONDS = 0.1
# Small lags come and go, and each change would send the offers of every task downstream again.
_LEAST_LAG_MS = 15.0


class Adverts:
    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._draining = False
        # Versions from before a restart must not be taken for ours.
        self._run = secrets.token_hex(4)
        self._version = 0
        self._published: dict[str, tuple[int, list[Offer]]] = {}
        self._stale = set(routes.network.tasks)
        self._news = asyncio.Event()
        self._listened_to = False
        self._scheduled = False

    def changed(self, task: str) -> None:
        self._stale.add(task)
        if self._listened_to and not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_later(COALESCE_SECONDS, self._publish)

    def announce_draining(self) -> None:
        self._draining = True
        self._next_version()

    async def after(self, since: str) -> bytes:
        """What changed after version `since`, once something has or a heartbeat is due."""
        asked = monotonic()
        run, _, serial = since.partition("-")
        known = int(serial) if run == self._run and serial.isdecimal() else -1
        if not self._listened_to:
            self._listened_to = True
            self._publish()
        if known == self._version:
            await wait_for(self._news, HEARTBEAT_SECONDS)
        advert = Advert(
            version=f"{self._run}-{self._version}",
            complete=known < 0,
            fingerprint=self._routes.network.fingerprint,
            draining=self._draining,
            held_ms=(monotonic() - asked) * 1000,
            offers={task: offers for task, (at, offers) in self._published.items() if at > known},
        )
        return ADVERT.dump_json(advert)

    def _publish(self) -> None:
        stale, self._stale, self._scheduled = self._stale, set(), False
        news = False
        for task in stale:
            options = self._routes[task].options if task in self._routes.network.tasks else []
            told = [_without_small_lag(option.offer) for option in options]
            alpha = self._routes.network.spec.alpha
            offers = worth_advertising(sorted(told, key=lambda offer: offer.cost_ms(alpha)))
            if offers != self._published.get(task, (0, []))[1]:
                self._published[task] = (self._version + 1, offers)
                news = True
        if news:
            self._next_version()

    def _next_version(self) -> None:
        self._version += 1
        self._news.set()
        self._news = asyncio.Event()


def _without_small_lag(offer: Offer) -> Offer:
    return offer._replace(lag_ms=0.0) if 0 < offer.lag_ms < _LEAST_LAG_MS else offer
