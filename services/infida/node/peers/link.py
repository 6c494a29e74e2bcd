"""The way up to one site: its rate, the bytes that are queued on it, and what it has carried.

A proxy or a router holds what we send, so the queue cannot be read from the socket. It is computed
from the uploads that have no answer yet, and the rate. Uploads leave one after another: together
they would all arrive late, and heartbeats would wait behind them.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass

from infida.network.schema import TaskSpec
from infida.node import tuning
from infida.node.peers.link_rate import LinkRate
from infida.node.scheduling.fair_queue import FairQueue
from infida_base import clock

BYTES_PER_MBIT = 125_000
_SMOOTHING = 0.25


@dataclass(slots=True, eq=False)
class Upload:
    task: TaskSpec
    size: int
    on_turn: Callable[[float], None]
    """This is called when the upload may leave.

    It gets the milliseconds of delay to inject for an imposed rate.
    """
    sent: float = math.inf
    expected: float = math.inf
    """The upload should have arrived by this time, by the estimate made when it was sent."""


class Link:
    def __init__(self, name: str = "") -> None:
        self.name = name
        self.rate = LinkRate()
        self.imposed = False
        """This is true if `inject_rtt` imposes the rate. The rate is then not measured."""
        self.sent_bytes = self.saved_bytes = self.offers_since_upload = 0
        self.use = 0.0
        """This is the share of the rate that uploads have recently used."""
        self.last_sent = self.last_answer = -math.inf
        self._shrinking: FairQueue[Upload] = FairQueue()
        self._waiting: FairQueue[Upload] = FairQueue()
        self._unanswered: dict[Upload, None] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._free_at, self._last_answered_sent = 0.0, -math.inf
        self._usual_bytes = self._usual_wait_ms = self._service_seconds = 0.0
        self._sent_at_tick = 0

    def configure(self, mbit_s: float | None, imposed: bool) -> None:
        was_imposed, self.imposed = self.imposed, imposed and mbit_s is not None
        if was_imposed:
            self.rate = LinkRate()
        if mbit_s is not None and (self.imposed or self.rate.bytes_per_second is None):
            self.rate.restart(mbit_s * BYTES_PER_MBIT)

    def upload_ms(self, size: float) -> float:
        return 1000 * size / (self.rate.bytes_per_second or math.inf)

    def wait_ms(self, now: float, task: TaskSpec | None = None, size: int = 0) -> float:
        """Return how long a new upload of this task would wait for the link.

        Without a task, return the time for all queued bytes.
        """
        queued = self._waiting.ahead(task, size) + self._shrinking.ahead(task, size)
        return max(0.0, self._free_at - now) * 1000 + self.upload_ms(queued)

    @property
    def placement_ms(self) -> float:
        """Return the time that placement counts for the link, in addition to its RTT."""
        return self.upload_ms(self._usual_bytes) + self._usual_wait_ms

    def offered(self, size: float) -> None:
        """Record a request that would put `size` bytes on this link, wherever it is served."""
        self.offers_since_upload += 1
        weight = _SMOOTHING if self._usual_bytes else 1
        self._usual_bytes += weight * (size - self._usual_bytes)

    def reserve(self, upload: Upload) -> None:
        """Count an image that is still being shrunk."""
        self._shrinking.add(upload.task, upload.size, upload)

    def send(self, upload: Upload, size: int) -> None:
        self._shrinking.remove(upload.task, upload)
        upload.size, self.offers_since_upload = size, 0
        self._waiting.add(upload.task, size, upload)
        self._send_due()

    def finish(self, upload: Upload, now: float, arrived: float | None) -> None:
        """End an upload.

        `arrived` is the time when the peer had all of it, or None if no answer tells that.
        """
        if upload not in self._unanswered:
            self._shrinking.remove(upload.task, upload)
            self._waiting.remove(upload.task, upload)
            return
        del self._unanswered[upload]
        if arrived is not None and not self.imposed:
            self.last_answer, self._service_seconds = now, now - arrived
            self.rate.observe(upload.sent, arrived, upload.size)
            if upload.sent >= self._last_answered_sent:
                self._last_answered_sent = upload.sent
                self.recompute_queue(arrived)
        elif not self._unanswered and not self.imposed:
            self.recompute_queue(now)

    def recompute_queue(self, free_at: float) -> None:
        """Work out again, at the present rate, when the sent uploads will have arrived."""
        for upload in self._unanswered:
            if upload.sent > self._last_answered_sent:
                free_at = max(free_at, upload.sent) + self.upload_ms(upload.size) / 1000
        self._free_at = free_at
        self._send_due()

    def is_overdue(self, now: float) -> bool:
        """Return whether an answer is late, and no later upload shows that the link works."""
        for upload in self._unanswered:
            if upload.sent > self._last_answered_sent:
                return now > upload.expected + self._service_seconds + tuning.LINK_OVERDUE_SECONDS
        return False

    def tick(self, seconds: float, now: float) -> None:
        sent, self._sent_at_tick = self.sent_bytes - self._sent_at_tick, self.sent_bytes
        self.use += _SMOOTHING * (self.upload_ms(sent) / 1000 / seconds - self.use)
        weight = min(seconds / tuning.LINK_MEMORY_SECONDS, 1)
        self._usual_wait_ms += weight * (self.wait_ms(now) - self._usual_wait_ms)

    def _send_due(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        while self._waiting.size:
            now = clock.now()
            if (pause := self._free_at - tuning.LINK_OVERLAP_SECONDS - now) > 0.001:
                self._timer = asyncio.get_running_loop().call_later(pause, self._send_due)
                return
            upload = self._waiting.pop()
            self._free_at = max(self._free_at, now) + self.upload_ms(upload.size) / 1000
            upload.sent, upload.expected, self.last_sent = now, self._free_at, now
            self._unanswered[upload] = None
            self.sent_bytes += upload.size
            upload.on_turn((self._free_at - now) * 1000 if self.imposed else 0.0)
