"""Tracking whether a node relies on the nodes above, which decides how often it talks to them."""

import asyncio
import math
from typing import Literal

from infida.node.scheduling.timers import wait_for
from infida_base import clock

Rhythm = Literal["live", "quiet", "idle"]
"""A node is `live` while it forwards, `quiet` while it serves alone, `idle` with no requests."""

_RELIED_SECONDS = 30.0


class Pace:
    def __init__(self, always_live: bool = False) -> None:
        self.woke_at = self.last_request = -math.inf
        self._seconds = math.inf if always_live else _RELIED_SECONDS
        self._live_until = clock.now() + self._seconds
        self._interruption = asyncio.Event()

    @property
    def rhythm(self) -> Rhythm:
        if (now := clock.now()) < self._live_until:
            return "live"
        return "quiet" if now < self.last_request + _RELIED_SECONDS else "idle"

    def rely(self) -> None:
        if (now := clock.now()) >= self._live_until:
            self.woke_at = now
            self.end_pauses()
        self._live_until = now + self._seconds

    async def pause(self, seconds: float) -> None:
        await wait_for(self._interruption, seconds)

    def end_pauses(self) -> None:
        self._interruption.set()
        self._interruption = asyncio.Event()
