"""Another node, as this one sees it: whether it is alive, how far away, and what it offers.

While it forwards, the downstream node keeps a request for adverts open, which the upstream one
answers on a change or once a second. Otherwise it asks now and then. That one exchange is
heartbeat, RTT probe and advert. Connections only go upstream, so an edge site needs no open port.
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
from infida.node import tuning
from infida.node.config.node_client import NodeClient
from infida.node.peers.lag import Lag
from infida.node.peers.link import Link
from infida.node.peers.pace import Pace, Rhythm
from infida.node.peers.speed_test import SpeedTest
from infida.node.peers.wire import ADVERT, RHYTHM_HEADER, Advert, Details, InputSize, Uplink
from infida.node.scheduling.timers import Timers
from infida.node.telemetry.logs import log
from infida.placement.routing import Offer
from infida_base import clock
from infida_base.backoff import Pause
from infida_base.http.client import NO_ANSWER, OnResponse, PendingRequest, await_response
from infida_base.http.liveness import QUIET_SECONDS
from infida_base.http.proxy_errors import proxy_error

HEARTBEAT_SECONDS = 1.0
EXPIRY_SECONDS = 3.0
_LONGEST_EXTENSION_SECONDS = 15.0
_RETRY_SECONDS, _LONGEST_QUIET_RETRY_SECONDS = 0.5, 15.0
_NO_UPLINK = Uplink()
# Neighbours may start or reload a little apart, so wait this long before a warning.
_GRACE_SECONDS = 15.0
_DISAGREEMENT_SECONDS = 3.0


def error_text(status: int, body: bytes) -> str:
    """Return a message that says why a request to a peer failed."""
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
        http: NodeClient,
        link: Link,
        pace: Pace,
        on_change: Callable[["Peer", Iterable[str] | None], None],
    ) -> None:
        """Create a peer that is not watched yet.

        `on_change` gets the tasks whose offers changed, or None when the peer's own state changed.
        """
        self.name, self.http = name, http
        self.rtt_ms = 0.0
        self.lag, self.link, self.pace = Lag(), link, pace
        # The speed test does not go through `send`, so no delay is injected for it.
        self.speed_test = SpeedTest(self.http, link, lambda: 0.0 if self.injected else self.rtt_ms)
        self.injected = False
        self.own_fingerprint = ""
        self.up: bool | None = None
        """This is None until the peer has been asked."""
        self.draining = False
        self.agrees = self.disagrees = False
        """`agrees` says that the peer's network file matches this node's.

        `disagrees` says that it has differed for a while.
        """
        self.problem = ""
        self.offers: dict[str, list[Offer]] = {}
        self.inputs: dict[str, dict[str, InputSize]] = {}
        """These are the models' input sizes, by task and variant. Older nodes send none."""
        self._details: dict[str, list[Details]] = {}
        self.uplinks: dict[str, Uplink] = {}
        self.advert: Advert | None = None
        """This is the last advert that the peer sent. It arrived at `heard_at`."""
        self.heard_at = self.asked_at = -math.inf
        self.in_flight = 0
        """This counts the requests that the peer has not answered yet."""
        self._on_change = on_change
        self._tests_speed = self._has_no_link = False
        self._timers, self._one_at_a_time = Timers(), asyncio.Lock()
        self._round_trips: deque[float] = deque(maxlen=5)
        self._watcher: asyncio.Task[None] | None = None
        self._differs_since, self._no_warning_until = math.inf, 0.0
        self._reported_down = False

    def configure(self, network: Network, path: Sequence[str], is_on_this_machine: bool) -> None:
        """Take the settings of a new network. `path` leads from this node to the peer."""
        injected = network.spec.inject_rtt
        if injected or self.injected or not self._round_trips:
            self.rtt_ms = network.rtt_ms(path)
        self.agrees &= network.fingerprint == self.own_fingerprint
        self.injected, self.own_fingerprint = injected, network.fingerprint
        self._network = network
        self.http.expect(network.nodes[self.name].keys, network.spec.accept_old_proofs)
        self.link.configure(network.mbit_s(path), injected)
        # The link is only emulated, so measuring it would show how busy the machine is.
        self._has_no_link = injected and is_on_this_machine
        # Emulated networks mostly get tiny images, so their links are measured only on demand.
        self._tests_speed = not (network.emulated or self._has_no_link)

    def uplink_to(self, node: str) -> Uplink:
        """Return what the links from this peer up to `node` add to an upload."""
        return self.uplinks.get(node, _NO_UPLINK)

    @property
    def least_upload_bytes(self) -> float:
        """Return the smallest image size for which the time on the links is counted."""
        if self.link.imposed or (self.injected and self.uplinks):
            return 0
        if self._has_no_link:
            return math.inf
        ms_per_kb = self.link.upload_ms(1000) + max(
            (u.ms_per_kb for u in self.uplinks.values()), default=0
        )
        return min(
            tuning.LEAST_MEASURED_BYTES, 1000 * tuning.NOTICEABLE_UPLOAD_MS / (ms_per_kb or 1)
        )

    def details_of(self, task: str, offer: Offer) -> Details:
        for details in self._details.get(task, ()):
            if (details.node, details.variant) == offer[:2]:
                return details
        return Details(
            offer.node, offer.variant, tiles=bool(self.advert and self.advert.knows_tiles)
        )

    def seen_from_here(self, offer: Offer) -> Offer:
        return offer._replace(
            rtt_ms=offer.rtt_ms + self.rtt_ms, lag_ms=offer.lag_ms + self.lag.cost_ms
        )

    def send(
        self, message: bytes, done: OnResponse, request_id: bytes = b"", link_ms: float = 0.0
    ) -> PendingRequest:
        """Send a request that a client waits for, which keeps the heartbeats frequent.

        `link_ms` is the time on a link with an imposed rate. When a delay is injected, `done` may
        be called even after the request was cancelled.
        """
        self.pace.rely()
        self.http.set_quiet(False)
        return self._send(message, done, request_id, link_ms)

    def _send(
        self, message: bytes, done: OnResponse, request_id: bytes = b"", link_ms: float = 0.0
    ) -> PendingRequest:
        if self.injected and (delay_ms := self.rtt_ms + link_ms):
            done = partial(self._delay_response, done, delay_ms)
        return self.http.send(message, done, request_id)

    async def request(self, message: bytes) -> tuple[int, bytes]:
        """Send a control message. Unlike `send`, this does not make the heartbeats frequent."""
        if self.pace.rhythm == "live":
            return await await_response(self._send, message)
        # A second connection would cost a handshake.
        async with self._one_at_a_time:
            return await await_response(self._send, message)

    def _delay_response(self, done: OnResponse, delay_ms: float, status: int, body: bytes) -> None:
        if status == NO_ANSWER:
            done(status, body)
        else:
            self._timers.call_at(clock.now() + delay_ms / 1000, partial(done, status), body)

    def watch(self, wanted: bool) -> None:
        if wanted and self._watcher is None:
            self._differs_since, self._no_warning_until = math.inf, clock.now() + _GRACE_SECONDS
            self._watcher = asyncio.create_task(self._follow())
        elif not wanted and self._watcher is not None:
            self._watcher.cancel()
            self.speed_test.cancel()
            self._watcher, self.up, self.draining, self.offers = None, None, False, {}

    @property
    def watched(self) -> bool:
        return self._watcher is not None

    async def _follow(self) -> None:
        version, rhythm = "", self.pace.rhythm
        quiet_retry = Pause(_RETRY_SECONDS, _LONGEST_QUIET_RETRY_SECONDS)
        while True:
            previous_rhythm, rhythm = rhythm, self.pace.rhythm
            if rhythm != previous_rhythm and rhythm != "idle":
                version = ""
            self.http.set_quiet(rhythm != "live")
            version = await self._ask(version, rhythm)
            self.asked_at = clock.now()
            if self.pace.rhythm == "live":
                quiet_retry.reset()
                if not version:
                    await asyncio.sleep(_RETRY_SECONDS)
            elif version:
                quiet_retry.reset()
                self.http.set_quiet(True)
                await self.pace.pause(QUIET_SECONDS)
            else:
                await self.pace.pause(quiet_retry.seconds)
                quiet_retry.double()

    async def _ask(self, version: str, rhythm: Rhythm) -> str:
        """Ask for an advert. Return its version, or an empty string if none came."""
        target = f"/peer/advert?since={quote(version)}".encode()
        message = self.http.message(b"GET", target, b"", f"{RHYTHM_HEADER}: {rhythm}\r\n".encode())
        asked = clock.now()
        try:
            queued_ms = self.link.wait_ms(asked)
            status, body = await self._heartbeat(self.http.renewing(message), queued_ms)
            advert = ADVERT.validate_json(body) if status == 200 else None
            if advert and advert.node in (None, self.name):
                round_trip_ms = (clock.now() - asked) * 1000 - advert.held_ms
                # The first round trip includes a handshake, and one behind uploads includes their
                # queue. Neither is a sample of the RTT.
                self._accept(advert, round_trip_ms if version and not queued_ms else None)
                return advert.version
            problem = (
                f"{advert.node} answers at its address" if advert else error_text(status, body)
            )
            self._mark_down(problem, urgent=status != NO_ANSWER)
        except TimeoutError:
            # After a long pause, a NAT may only have forgotten the connection.
            if rhythm == "live" or not version:
                self._mark_down(f"no answer for {EXPIRY_SECONDS:g} s")
                # The peer is frozen or cut off. Fail its requests, so that they are rerouted.
                self.http.close(self.problem)
        except ValidationError:
            self._mark_down("its adverts cannot be read; is it an infida node?", urgent=True)
        return ""

    async def _heartbeat(self, message: bytes, queued_ms: float) -> tuple[int, bytes]:
        """Send the request for an advert, and raise TimeoutError if it gets no answer.

        A slow link gets more time, as long as other answers arrive.
        """
        request = asyncio.ensure_future(self.request(message))
        seconds = EXPIRY_SECONDS + self.rtt_ms / 500 + queued_ms / 1000
        deadline = clock.now() + seconds
        try:
            while not (await asyncio.wait([request], timeout=seconds))[0]:
                seconds = self.link.last_answer + EXPIRY_SECONDS - clock.now()
                if seconds <= 0 or clock.now() > deadline + _LONGEST_EXTENSION_SECONDS:
                    raise TimeoutError
            return request.result()
        finally:
            request.cancel()

    @property
    def run(self) -> str:
        """Return a text that changes when the peer's process starts again."""
        return self.advert.version.partition("-")[0] if self.advert else ""

    def _accept(self, advert: Advert, round_trip_ms: float | None) -> None:
        self.offers = advert.offers if advert.complete else self.offers | advert.offers
        self.inputs = advert.inputs if advert.complete else self.inputs | advert.inputs
        earlier = {} if advert.complete else self._details
        kept = {task: each for task, each in earlier.items() if task not in advert.offers}
        self._details = kept | advert.details
        self.uplinks, self.advert, self.heard_at = advert.uplinks, advert, clock.now()
        moved = not self.injected and round_trip_ms is not None and self._measure(round_trip_ms)
        if self._tests_speed and not self.up and self.pace.rhythm == "live":
            self.speed_test.start(clock.now())
        changed = not self.up or advert.complete or moved or advert.draining != self.draining
        agrees = self._network.agrees_with(advert.fingerprint, advert.task_fingerprint)
        changed |= self.agrees != agrees
        if self._reported_down:
            log.info("%s is reachable again", self.name)
        self.up, self.draining, self.problem = True, advert.draining, ""
        self._no_warning_until, self._reported_down = 0.0, False
        self._compare(agrees, advert.fingerprint)
        self._on_change(self, None if changed else advert.offers)

    def _measure(self, round_trip_ms: float) -> bool:
        # Use the lowest of a few samples, to leave out time in which either node was busy.
        self._round_trips.append(max(0.0, round_trip_ms))
        least = min(self._round_trips)
        moved = len(self._round_trips) == 1 or abs(least - self.rtt_ms) > 0.5 + 0.1 * self.rtt_ms
        if moved:
            self.rtt_ms = round(least, 2)
        return moved

    def _compare(self, agrees: bool, fingerprint: str) -> None:
        self.agrees = agrees
        if self.agrees:
            self._differs_since, self.disagrees = math.inf, False
        elif self._differs_since == math.inf:
            self._differs_since = clock.now()
        elif not self.disagrees and clock.now() > self._differs_since + _DISAGREEMENT_SECONDS:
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
