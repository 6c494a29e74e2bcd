"""The way up to one site: its rate, the bytes that are queued on it, and what it has carried.

A proxy or a router holds what we send, so the queue cannot be read from the socket. It is computed
from the uploads that have no answer yet, and the rate. Uploads leave one after another: together
they would all arrive late, and heartbeats would wait behind them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from infida.node.peers.link_rate import LinkRate
from infida.placement.link_price import next_price_ms

BYTES_PER_MBIT = 125_000
# Smaller uploads say more about a busy host than about the link. Their delay counts as lag.
LEAST_MEASURED_BYTES = 8000
MAX_WAIT_MS = 1000.0
"""No upload is added behind more than this. It also bounds the delay of a heartbeat."""
# An upload is given up when a fall in the rate has made it this much later than was expected.
_TOO_LATE_SECONDS = 2.5
_OVERDUE_SECONDS = 0.3
# An upload leaves this long before the last one should have arrived, so that there is no gap.
_OVERLAP_SECONDS = 0.05
_SMOOTHING = 0.25


@dataclass(slots=True, eq=False)
class Upload:
    size: int
    sent: float
    """When it leaves, which is later than its start if others are before it."""
    expected: float
    """When it should have arrived, by what was known when it was sent."""
    service_seconds: float
    """How long after its arrival the answer is expected."""
    reroute: Callable[[], None]


class Link:
    def __init__(self, name: str = "") -> None:
        self.name = name
        self.rate = LinkRate()
        self.imposed = False
        """Whether `inject_rtt` imposes the rate, which is then not measured."""
        self.reserved_bytes = 0
        """For images that are still being shrunk."""
        self.sent_bytes = self.saved_bytes = 0
        self.use = 0.0
        """The recent share of the rate that uploads took."""
        self.price_ms = 0.0
        self.last_sent = self.last_answer = -math.inf
        self._uploads: dict[Upload, None] = {}
        self._free_at, self._last_answered_sent = 0.0, -math.inf
        self._usual_bytes = 0.0
        self._sent_at_tick = self._sent_at_slot = self._offered = self._refused = 0

    def configure(self, mbit_s: float | None, imposed: bool) -> None:
        was_imposed, self.imposed = self.imposed, imposed and mbit_s is not None
        if was_imposed:
            self.rate = LinkRate()
        if mbit_s is not None and (self.imposed or self.rate.bytes_per_second is None):
            self.rate.restart(mbit_s * BYTES_PER_MBIT)

    def upload_ms(self, size: float) -> float:
        return 1000 * size / (self.rate.bytes_per_second or math.inf)

    def wait_ms(self, now: float) -> float:
        """How long the bytes that are already queued will take."""
        return max(0.0, self._free_at - now) * 1000 + self.upload_ms(self.reserved_bytes)

    @property
    def placement_ms(self) -> float:
        """What placement counts for the link beyond its RTT."""
        return self.upload_ms(self._usual_bytes) + self.price_ms

    def offered(self, size: float) -> None:
        """A request came that would take `size` bytes here, wherever it is then served."""
        self._offered += 1
        self._usual_bytes += (_SMOOTHING if self._usual_bytes else 1) * (size - self._usual_bytes)

    def overflowed(self) -> None:
        """A request could not use the link, and the policy had no model for it here."""
        self._refused += 1

    def start(
        self, size: int, now: float, service_seconds: float, reroute: Callable[[], None]
    ) -> Upload:
        self.sent_bytes += size
        sent = now if self.imposed else max(now, self._free_at - _OVERLAP_SECONDS)
        self._free_at = max(self._free_at, now) + self.upload_ms(size) / 1000
        self.last_sent = sent
        upload = Upload(size, sent, self._free_at, service_seconds, reroute)
        self._uploads[upload] = None
        return upload

    def finish(self, upload: Upload, now: float, arrived: float | None) -> None:
        """`arrived` is when the peer had all of it. It is None if no answer says so."""
        del self._uploads[upload]
        if self.imposed:
            return
        if arrived is None:
            if not self._uploads:
                self._free_at = now
            return
        self.last_answer = now
        self.rate.observe(upload.sent, arrived, upload.size)
        if upload.sent >= self._last_answered_sent:
            self._last_answered_sent = upload.sent
            self.recompute_queue(arrived, now)

    def recompute_queue(self, free_at: float, now: float) -> None:
        """Work out the queue again at the present rate, and reroute what would be far too late."""
        late = []
        for upload in self._uploads:
            if upload.sent > self._last_answered_sent:
                arrival = max(free_at, upload.sent) + self.upload_ms(upload.size) / 1000
                if arrival > max(now, upload.expected) + _TOO_LATE_SECONDS:
                    late.append(upload)
                else:
                    free_at = arrival
        self._free_at = free_at
        for upload in late:
            if upload in self._uploads:
                upload.reroute()

    def is_overdue(self, now: float) -> bool:
        """Whether an answer is late, and no later upload shows that the link works."""
        for upload in self._uploads:
            if upload.sent > self._last_answered_sent:
                return now > upload.expected + upload.service_seconds + _OVERDUE_SECONDS
        return False

    def tick(self, seconds: float) -> None:
        sent, self._sent_at_tick = self.sent_bytes - self._sent_at_tick, self.sent_bytes
        self.use += _SMOOTHING * (self.upload_ms(sent) / 1000 / seconds - self.use)

    def end_slot(self, seconds: float) -> None:
        use = self.upload_ms(self.sent_bytes - self._sent_at_slot) / 1000 / seconds
        self.price_ms = next_price_ms(self.price_ms, use, self._refused / max(self._offered, 1))
        self._sent_at_slot, self._offered, self._refused = self.sent_bytes, 0, 0
