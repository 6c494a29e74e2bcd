"""The requests that are inside the node: how many may be, and for how long.

One sweep enforces every deadline and notices clients that have gone, so that a quick request pays
for no timer and no watcher of its own.
"""

import asyncio
from collections.abc import Awaitable, Callable
from time import monotonic
from types import TracebackType

from infida.node.counters import Counters
from infida.node.errors import CLIENT_GONE, RequestError, unavailable

MAX_REQUESTS = 4096
MAX_HELD_BYTES = 512 << 20
STALL_SECONDS = 10.0
SWEEP_SECONDS = 0.1
_WATCH_AFTER_SECONDS = 0.2


class Ticket:
    """One request's stay. Leaving the `with` block counts its outcome."""

    __slots__ = (
        "_admission",
        "_failure",
        "_handler",
        "_watcher",
        "deadline",
        "from_peer",
        "held_bytes",
        "rtt_ms",
        "started",
        "task",
        "trace",
        "until_gone",
    )

    def __init__(self, admission: "Admission", from_peer: bool) -> None:
        self.from_peer = from_peer
        self.started = monotonic()
        self.deadline = self.started + STALL_SECONDS
        self.held_bytes = 0
        self.task = ""
        self.rtt_ms = 0.0
        """From the entry node to here."""
        self.trace = b""
        """W3C trace context, as header lines."""
        self.until_gone: Callable[[], Awaitable[object]] | None = None
        """Set once the upload is whole; returns when the client has hung up."""
        self._admission = admission
        self._handler = asyncio.current_task()
        self._watcher: asyncio.Future[object] | None = None
        self._failure: RequestError | None = None

    def hold(self, size: int) -> None:
        """Account for `size` more bytes of this request in memory."""
        self.held_bytes += size
        self._admission.held_bytes += size
        if self._admission.held_bytes > MAX_HELD_BYTES:
            raise unavailable("the node holds as many uploads as it may")

    def __enter__(self) -> "Ticket":
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        admission = self._admission
        admission.tickets.remove(self)
        admission.held_bytes -= self.held_bytes
        if self._watcher is not None:
            self._watcher.cancel()
        if error is None:
            return
        failure = self._failure or error
        if not self.from_peer:
            outcome = failure.outcome if isinstance(failure, RequestError) else "failed"
            admission.counters.requests[self.task, outcome] += 1
        if self._failure is not None and self._handler is not None:
            self._handler.uncancel()
            raise self._failure from None

    def sweep(self, now: float) -> None:
        if now > self.deadline:
            if self.until_gone is None:
                self._stop(RequestError(408, "the upload stalled or took too long; send it again"))
            else:
                self._stop(RequestError(504, "no answer before the deadline; raise timeout_ms"))
        elif self._watcher is not None:
            if self._watcher.done():
                self._stop(RequestError(CLIENT_GONE, "the client hung up"))
        elif self.until_gone is not None and now > self.started + _WATCH_AFTER_SECONDS:
            self._watcher = asyncio.ensure_future(self.until_gone())

    def _stop(self, failure: RequestError) -> None:
        if self._failure is None and self._handler is not None:
            self._failure = failure
            self._handler.cancel()


class Admission:
    def __init__(self, counters: Counters) -> None:
        self.counters = counters
        self.tickets: set[Ticket] = set()
        self.held_bytes = 0
        self.draining = False
        self.last_admitted = 0.0
        self._sweeping = False

    def admit(self, from_peer: bool = False) -> Ticket:
        # A draining node still takes from its peers what they have already accepted.
        stopping = self.draining and not from_peer
        if stopping or len(self.tickets) >= MAX_REQUESTS:
            if not from_peer:
                self.counters.requests["", "shed"] += 1
            raise unavailable("the node is stopping" if stopping else "the node is overloaded")
        ticket = Ticket(self, from_peer)
        self.tickets.add(ticket)
        self.last_admitted = ticket.started
        if not self._sweeping:
            self._schedule_sweep()
        return ticket

    def _schedule_sweep(self) -> None:
        self._sweeping = True
        asyncio.get_running_loop().call_later(SWEEP_SECONDS, self._sweep)

    def _sweep(self) -> None:
        now = monotonic()
        for ticket in self.tickets:
            ticket.sweep(now)
        self._sweeping = False
        if self.tickets:
            self._schedule_sweep()
