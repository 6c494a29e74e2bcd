"""Another node, as this one sees it: whether it is alive, how far away, and what it offers.

The downstream node keeps a request for adverts open, which the upstream one answers on a change or
once a second. That one exchange is heartbeat, RTT probe and advert, and connections only ever go
upstream, so an edge site needs no open port.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from urllib.parse import quote

import orjson
from pydantic import ValidationError

from infida.network import Network
from infida.node.peers.backpressure import Backpressure
from infida.node.peers.lag import Lag
from infida.node.peers.link import Link
from infida.node.peers.speed_test import SpeedTest
from infida.node.peers.wire import ADVERT, SECRET_HEADER, Advert, InputSize, Uplink
from infida.node.telemetry.logs import log
from infida.node.timers import Timers
from infida.placement.routing import Offer
from infida_base import clock
from infida_base.http.client import (
    NO_ANSWER,
    HttpClient,
    OnResponse,
    PendingRequest,
    await_response,
)
from infida_base.http.proxy_errors import proxy_error

HEARTBEAT_SECONDS = 1.0
EXPIRY_SECONDS = 3.0
_LONGEST_EXTENSION_SECONDS = 15.0
_RETRY_SECONDS = 0.5
_NO_UPLINK = Uplink()
# Neighbours may start or reload a little apart, so wait this long before a warning.
_GRACE_SECONDS = 15.0
_DISAGREEMENT_SECONDS = 3.0


def error_text(status: int, body: bytes) -> str:
    """Why a request to a peer failed, as a message."""
    if status == NO_ANSWER:
        return body.decode()
    try:
        return str(orjson.loads(body)["error"])
    except (ValueError, KeyError, TypeError):
        return proxy_error(status) or f"HTTP {status}"


class Peer:
    def __init__(
        self,
        name: str,
        url: str,
        secret: str,
        link: Link,
        on_change: Callable[["Peer", Iterable[str] | None], None],
    ) -> None:
        """`on_change` gets the tasks whose offers changed, or None when the peer itself did."""
        self.name = name
        self.http = HttpClient(url, {SECRET_HEADER: secret})
        self.rtt_ms = 0.0
        self.lag, self.backpressure = Lag(), Backpressure()
        self.link = link
        self.last_upload_answered = -math.inf
        self.speed_test = SpeedTest(self.http, self.link)
        self.injected = False
        self.own_fingerprint = ""
        self.up: bool | None = None
        """None until it has been asked."""
        self.draining = False
        self.disagrees = False
        self.problem = ""
        self.offers: dict[str, list[Offer]] = {}
        self.inputs: dict[str, dict[str, InputSize]] = {}
        """By task and variant. A node of the first release sends none."""
        self.uplinks: dict[str, Uplink] = {}
        self.wanted_statuses: dict[str, float] = {}
        self.in_flight = 0
        """Our requests that it has not answered yet."""
        self._on_change = on_change
        self._tests_speed = False
        self._timers = Timers()
        self._round_trips: deque[float] = deque(maxlen=5)
        self._watcher: asyncio.Task[None] | None = None
        self._agreed_at = self._no_warning_until = 0.0
        self._reported_down = False

    def configure(self, network: Network, path: Sequence[str]) -> None:
        """`path` leads from this node to the peer."""
        injected = network.spec.inject_rtt
        if injected or self.injected or not self._round_trips:
            self.rtt_ms = network.rtt_ms(path)
        self.injected, self.own_fingerprint = injected, network.fingerprint
        self.link.configure(network.mbit_s(path), injected)
        # Emulated networks mostly get tiny images, so their links are measured only on demand.
        self._tests_speed = not network.emulated

    def uplink_to(self, node: str) -> Uplink:
        """What the links from this peer up to `node` add to an upload."""
        return self.uplinks.get(node, _NO_UPLINK)

    @property
    def real_rtt_ms(self) -> float:
        """The round trip of a request that does not go through `send`."""
        return 0.0 if self.injected else self.rtt_ms

    def send(
        self, message: bytes, done: OnResponse, request_id: bytes = b"", link_ms: float = 0.0
    ) -> PendingRequest:
        """`link_ms` is the time on an imposed link. `done` may then be called after a cancel."""
        if self.injected and (delay_ms := self.rtt_ms + link_ms):
            done = partial(self._delay_response, done, delay_ms)
        return self.http.send(message, done, request_id)

    async def request(self, message: bytes) -> tuple[int, bytes]:
        return await await_response(self.send, message)

    def _delay_response(self, done: OnResponse, delay_ms: float, status: int, body: bytes) -> None:
        if status == NO_ANSWER:
            done(status, body)
        else:
            self._timers.call_at(clock.now() + delay_ms / 1000, partial(done, status), body)

    def watch(self, wanted: bool) -> None:
        if wanted and self._watcher is None:
            self._agreed_at = clock.now()
            self._no_warning_until = self._agreed_at + _GRACE_SECONDS
            self._watcher = asyncio.create_task(self._follow())
        elif not wanted and self._watcher is not None:
            self._watcher.cancel()
            self.speed_test.cancel()
            self._watcher, self.up, self.draining, self.offers = None, None, False, {}

    @property
    def watched(self) -> bool:
        return self._watcher is not None

    async def _follow(self) -> None:
        version = ""
        while True:
            target = f"/peer/advert?since={quote(version)}".encode()
            asked = clock.now()
            try:
                queued_ms = self.link.wait_ms(asked)
                status, body = await self._heartbeat(target, queued_ms)
                if status == 200:
                    advert = ADVERT.validate_json(body)
                    version = advert.version
                    round_trip_ms = (clock.now() - asked) * 1000 - advert.held_ms
                    # Behind uploads, the round trip would show the queue and not the link.
                    self._accept(advert, None if queued_ms else round_trip_ms)
                    continue
                self._mark_down(error_text(status, body), urgent=status != NO_ANSWER)
            except TimeoutError:
                self._mark_down(f"no answer for {EXPIRY_SECONDS:g} s")
                # The peer is frozen or cut off. Fail its requests, so that they are rerouted.
                self.http.close(self.problem)
            except ValidationError:
                self._mark_down("its adverts cannot be read; is it an infida node?", urgent=True)
            version = ""
            await asyncio.sleep(_RETRY_SECONDS)

    async def _heartbeat(self, target: bytes, queued_ms: float) -> tuple[int, bytes]:
        """Raises TimeoutError. A slow link gets more time, as long as other answers arrive."""
        request = asyncio.ensure_future(self.request(self.http.message(b"GET", target)))
        seconds = EXPIRY_SECONDS + self.rtt_ms / 500 + queued_ms / 1000
        deadline = clock.now() + seconds
        try:
            while not (await asyncio.wait([request], timeout=seconds))[0]:
                seconds = self.last_upload_answered + EXPIRY_SECONDS - clock.now()
                if seconds <= 0 or clock.now() > deadline + _LONGEST_EXTENSION_SECONDS:
                    raise TimeoutError
            return request.result()
        finally:
            request.cancel()

    def _accept(self, advert: Advert, round_trip_ms: float | None) -> None:
        self.offers = advert.offers if advert.complete else self.offers | advert.offers
        self.inputs = advert.inputs if advert.complete else self.inputs | advert.inputs
        self.uplinks, self.wanted_statuses = advert.uplinks, advert.wanted_statuses
        moved = not self.injected and round_trip_ms is not None and self._measure(round_trip_ms)
        if self._tests_speed and not self.up:
            self.speed_test.start(clock.now(), self.real_rtt_ms)
        changed = not self.up or advert.complete or moved or advert.draining != self.draining
        if self._reported_down:
            log.info("%s is reachable again", self.name)
        self.up, self.draining, self.problem = True, advert.draining, ""
        self._no_warning_until, self._reported_down = 0.0, False
        self._compare(advert.fingerprint)
        if changed or advert.offers or advert.wanted_statuses:
            self._on_change(self, None if changed else advert.offers)

    def _measure(self, round_trip_ms: float) -> bool:
        # Use the lowest of a few samples, to leave out time in which either node was busy.
        self._round_trips.append(max(0.0, round_trip_ms))
        least = min(self._round_trips)
        moved = len(self._round_trips) == 1 or abs(least - self.rtt_ms) > 0.5 + 0.1 * self.rtt_ms
        if moved:
            self.rtt_ms = round(least, 2)
        return moved

    def _compare(self, fingerprint: str) -> None:
        if fingerprint == self.own_fingerprint:
            self._agreed_at, self.disagrees = clock.now(), False
        elif not self.disagrees and clock.now() > self._agreed_at + _DISAGREEMENT_SECONDS:
            self.disagrees = True
            log.warning(
                "the network files of %s (%s) and this node (%s) disagree; give both the same "
                "network file, catalog and --slot-seconds",
                *(self.name, fingerprint, self.own_fingerprint),
            )

    def _mark_down(self, problem: str, urgent: bool = False) -> None:
        expected = self.draining or (clock.now() < self._no_warning_until and not urgent)
        if not self._reported_down and not expected:
            self._reported_down = True
            log.warning("cannot reach %s at %s: %s", self.name, self.http.url, problem)
        if self.draining:
            self._no_warning_until = clock.now() + _GRACE_SECONDS
        was_up, self.up, self.draining = self.up, False, False
        self.problem, self.offers = problem, {}
        if was_up is not False:
            self._on_change(self, None)
