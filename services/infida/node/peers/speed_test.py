"""Measuring a link with padded control messages, when requests do not show its rate.

That is before the first image, while the link is avoided, and when answers stop coming.
"""

import asyncio
import base64
import math
from collections.abc import Callable

from infida.node import tuning
from infida.node.peers.link import Link
from infida.node.peers.link_rate import CONCLUSIVE_SECONDS
from infida_base import chance, clock
from infida_base.backoff import Backoff, Pause
from infida_base.http.client import HttpClient

_SIZES = (16_000, 64_000, 256_000)
_INTERVAL_SECONDS = 1.0
_LONGEST_INTERVAL_SECONDS = 30.0
# While frames stay here, only placement needs the rate. The pause doubles if it does not change.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS, _SAME_RATE = 2.0, 600.0, 0.3
_STALLED_SECONDS = 0.5
_TIMEOUT_SECONDS = 10.0


class SpeedTest:
    def __init__(self, http: HttpClient, link: Link, rtt_ms: Callable[[], float]) -> None:
        self._http, self._link, self._rtt_ms = http, link, rtt_ms
        self._task: asyncio.Task[None] | None = None
        self._ended = -math.inf
        self._stalled_at = math.inf
        self._pause = Pause(_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        self._last_rate = 0.0
        self._confirming = Backoff(_LONGEST_INTERVAL_SECONDS)
        """This spaces out the tests of a higher rate that only small uploads suggest."""

    @property
    def least_seconds(self) -> float:
        """Return the time of a test's round trips, with one for its connection and a repeat."""
        return (len(_SIZES) + 2) * self._rtt_ms() / 1000

    def is_awaited(self, now: float) -> bool:
        """Return whether uploads should wait for the running test.

        They should if the rate is unknown, or if the link stalls.
        """
        unknown = self._link.rate.bytes_per_second is None
        return self._task is not None and (unknown or now > self._stalled_at)

    def is_fresh(self, now: float) -> bool:
        """Return whether the rate is known well enough for a link that no frame needs."""
        rate = self._link.rate.bytes_per_second or 0.0
        is_same = math.isclose(rate, self._last_rate, rel_tol=_SAME_RATE)
        return is_same and now < self._ended + self._pause.seconds

    def start(self, now: float) -> None:
        """Start a test, unless one is running or has just ended."""
        if self._task is None and not self._link.imposed and now > self._ended + _INTERVAL_SECONDS:
            self._task = asyncio.create_task(self._run(self._rtt_ms() / 1000))

    def start_if_due(self, now: float) -> None:
        """Call this for each image that could use the link."""
        link, rate = self._link, self._link.rate
        avoided = link.offers_since_upload > 1 and now > link.last_answer + _INTERVAL_SECONDS
        is_slow = link.placement_ms > tuning.NOTICEABLE_UPLOAD_MS and not link.wait_ms(now)
        unconfirmed = rate.may_be_higher and not self._confirming.remaining(None, now)
        if unconfirmed:
            self._confirming.failed(None, now)
        if (
            rate.bytes_per_second is None
            or link.is_overdue(now)
            or (avoided and is_slow)
            or unconfirmed
        ):
            self.start(now)

    def start_if_unused(self, now: float) -> None:
        link = self._link
        is_unused = now > max(link.last_sent, link.last_answer) + _FIRST_PAUSE_SECONDS
        if is_unused and link.placement_ms > tuning.NOTICEABLE_UPLOAD_MS and not self.is_fresh(now):
            self.start(now)

    def cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()

    async def _run(self, rtt_seconds: float) -> None:
        link = self._link
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                for size in _SIZES:
                    seconds = await self._time(size, rtt_seconds)
                    # A first result has nothing to be compared with, and the host may be busy.
                    if seconds >= CONCLUSIVE_SECONDS and link.rate.bytes_per_second is None:
                        seconds = min(seconds, await self._time(size, rtt_seconds))
                    if seconds >= CONCLUSIVE_SECONDS:
                        break
            if math.isclose(size / seconds, self._last_rate, rel_tol=_SAME_RATE):
                self._pause.double()
            else:
                self._pause.reset()
            self._last_rate = size / seconds
            link.rate.restart(self._last_rate)
            link.recompute_queue(0.0)
        except (TimeoutError, ConnectionError):
            pass  # The heartbeat decides whether the peer is down.
        finally:
            self._task, self._ended, self._stalled_at = None, clock.now(), math.inf

    async def _time(self, size: int, rtt_seconds: float) -> float:
        # Every release ignores an unknown key. Random text keeps a tunnel from compressing it.
        padding = base64.b64encode(chance.data(size * 3 // 4))
        body = b'{"probes":[],"seconds":0,"hops":0,"padding":"%b"}' % padding
        link, sent = self._link, clock.now()
        queued = link.wait_ms(sent) / 1000
        self._stalled_at = (
            sent + queued + link.upload_ms(size) / 1000 + rtt_seconds + _STALLED_SECONDS
        )
        status, _ = await self._http.request(self._http.message(b"POST", b"/peer/probes", body))
        if status != 200:
            raise ConnectionError
        return max(clock.now() - sent - rtt_seconds, 1e-4)
