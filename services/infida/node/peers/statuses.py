"""Statuses that travel up, from nodes that cannot be dialled.

A node that fails to reach another names it in its adverts. That wish is passed down, and the status
comes back up once a second, over connections that the lower nodes opened. So it costs nothing while
nobody looks.
"""

import asyncio
from collections.abc import Callable, Iterable
from typing import Any

import orjson
from pydantic import BaseModel, ConfigDict, TypeAdapter

from infida.node.peers.peer import Peer
from infida.node.timers import wait_for
from infida_base import clock

_WANTED_SECONDS = 30.0
_FRESH_SECONDS = 3.5
_SEND_SECONDS = 1.0


class _Status(BaseModel):
    model_config = ConfigDict(extra="allow")
    reachable: bool
    ready: bool
    problems: list[str]


_STATUSES = TypeAdapter(dict[str, tuple[float, _Status]])
"""By node, the age in seconds and the status."""


class Statuses:
    def __init__(self, name: str, on_new_wish: Callable[[], None]) -> None:
        self._name, self._on_new_wish = name, on_new_wish
        self._wanted_until: dict[str, float] = {}
        self._received: dict[str, tuple[float, Any]] = {}
        self._arrival, self._send_now = asyncio.Event(), asyncio.Event()

    def wishes(self) -> dict[str, float]:
        now = clock.now()
        return {name: until - now for name, until in self._wanted_until.items() if until > now}

    def want(self, name: str, seconds: float = _WANTED_SECONDS) -> bool:
        """True if the wish is new."""
        now, until = clock.now(), self._wanted_until.get(name, 0.0)
        # A wish that comes back from a neighbour is a little later, and must not renew itself.
        if now + seconds > until + _FRESH_SECONDS:
            self._wanted_until[name] = now + min(seconds, _WANTED_SECONDS)
        if is_new := until < now < self._wanted_until.get(name, 0.0):
            self._on_new_wish()
            self._send_now.set()
        return is_new

    def fresh(self, name: str) -> Any:
        made, status = self._received.get(name, (0.0, None))
        return status if clock.now() < made + _FRESH_SECONDS else None

    async def wait(self, name: str, seconds: float) -> Any:
        deadline = clock.now() + seconds
        while self.fresh(name) is None and (left := deadline - clock.now()) > 0:
            await wait_for(self._arrival, left)
        return self.fresh(name)

    def receive(self, body: bytes) -> None:
        """Raises ValidationError."""
        for name, (age, status) in _STATUSES.validate_json(body).items():
            made = clock.now() - age
            if name in self._wanted_until and made > self._received.get(name, (0.0,))[0]:
                if self.fresh(name) is None:
                    self._send_now.set()
                self._received[name] = made, status.model_dump()
        self._arrival.set()
        self._arrival = asyncio.Event()

    async def send_up(self, peers: Callable[[], Iterable[Peer]], own: Callable[[], Any]) -> None:
        while True:
            await wait_for(self._send_now, _SEND_SECONDS if self.wishes() else None)
            self._send_now.clear()
            await asyncio.gather(*(self._send(peer, own) for peer in peers() if peer.up))

    async def _send(self, peer: Peer, own: Callable[[], Any]) -> None:
        known = [name for name in peer.wanted_statuses if self.fresh(name)]
        statuses = {n: (clock.now() - self._received[n][0], self.fresh(n)) for n in known}
        if self._name in peer.wanted_statuses:
            statuses[self._name] = 0.0, own()
        if statuses:
            message = peer.http.message(b"POST", b"/peer/statuses", orjson.dumps(statuses))
            try:
                async with asyncio.timeout(_FRESH_SECONDS):
                    await peer.http.request(message)
            except TimeoutError:
                pass  # The heartbeat decides whether the peer is down.
