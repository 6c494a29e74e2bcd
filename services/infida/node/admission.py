"""The requests that are inside the node: how many may be, and for how long.

One sweep enforces every deadline and notices clients that have gone, so that a quick request pays
for no timer and no watcher of its own.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from time import monotonic
from types import TracebackType

from infida.node.counters import Counters
from infida.node.errors import RequestError, client_gone, unavailable

MAX_REQUESTS = 4096
MAX_HELD_BYTES = 512 << 20
STALL_SECONDS = 10.0
SWEEP_SECONDS = 0.25
_WATCH_AFTER_SECONDS = 0.2


@dataclass(frozen=True, slots=True)
class Terms:
    """What a request's head says about its stay."""

    seconds: float
    rtt_ms: float = 0.0
    """From the entry node to here."""
    trace: bytes = b""
    """W3C trace context, as header lines."""


_WHILE_UPLOADING = Terms(STALL_SECONDS)


class Ticket:
    """One request's stay. Making one admits the request, or raises RequestError."""

    __slots__ = (
        "_admission",
        "_stop",
        "deadline",
        "from_peer",
        "held_bytes",
        "started",
        "task",
        "terms",
    )

    def __init__(
        self,
        admission: "Admission",
        from_peer: bool,
        stop: Callable[[RequestError], None],
        terms: Terms,
    ) -> None:
        """`stop` is called when the request has overstayed, and must see that it leaves."""
        self.from_peer, self.terms = from_peer, terms
        self.started = monotonic()
        self.deadline = self.started + terms.seconds
        self.held_bytes = 0
        self.task = ""
        self._admission, self._stop = admission, stop
        admission.admit(self)

    def hold(self, size: int) -> None:
        """Account for `size` more bytes of this request in memory."""
        self.held_bytes += size
        self._admission.held_bytes += size
        if self._admission.held_bytes > MAX_HELD_BYTES:
            raise unavailable("the node holds as many uploads as it may")

    def leave(self, failure: BaseException | None) -> None:
        admission = self._admission
        admission.tickets.remove(self)
        admission.held_bytes -= self.held_bytes
        if failure is not None and not self.from_peer:
            outcome = failure.outcome if isinstance(failure, RequestError) else "failed"
            admission.counters.requests[self.task, outcome] += 1

    def sweep(self, now: float) -> None:
        if now > self.deadline:
            self._stop(RequestError(504, "no answer before the deadline; raise timeout_ms"))


class TaskTicket(Ticket):
    """The stay of a request that a task handles, for as long as the `with` block lasts."""

    __slots__ = ("_failure", "_handler", "_watcher", "until_gone")

    def __init__(self, admission: "Admission", from_peer: bool = False) -> None:
        self.until_gone: Callable[[], Awaitable[object]] | None = None
        """Set once the upload is whole; returns when the client has hung up."""
        self._handler = asyncio.current_task()
        self._watcher: asyncio.Future[object] | None = None
        self._failure: RequestError | None = None
        super().__init__(admission, from_peer, self._interrupt, _WHILE_UPLOADING)

    def __enter__(self) -> "TaskTicket":
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        # It refers to this ticket, and would keep the request in memory until a collection.
        del self._stop
        self.leave(error and (self._failure or error))
        if self._watcher is not None:
            self._watcher.cancel()
        if error is not None and self._failure is not None and self._handler is not None:
            self._handler.uncancel()
            try:
                raise self._failure from None
            finally:
                self._failure = None

    def sweep(self, now: float) -> None:
        if self.until_gone is None:
            if now > self.deadline:
                self._stop(RequestError(408, "the upload stalled or took too long; send it again"))
            return
        super().sweep(now)
        if self._watcher is None:
            if now > self.started + _WATCH_AFTER_SECONDS:
                self._watcher = asyncio.ensure_future(self.until_gone())
        elif self._watcher.done():
            self._stop(client_gone())

    def _interrupt(self, failure: RequestError) -> None:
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

    def admit(self, ticket: Ticket) -> None:
        # A draining node still takes from its peers what they have already accepted.
        stopping = self.draining and not ticket.from_peer
        if stopping or len(self.tickets) >= MAX_REQUESTS:
            if not ticket.from_peer:
                self.counters.requests["", "shed"] += 1
            raise unavailable("the node is stopping" if stopping else "the node is overloaded")
        self.tickets.add(ticket)
        self.last_admitted = ticket.started
        if not self._sweeping:
            self._schedule_sweep()

    def _schedule_sweep(self) -> None:
        self._sweeping = True
        asyncio.get_running_loop().call_later(SWEEP_SECONDS, self._sweep)

    def _sweep(self) -> None:
        self._sweeping = False
        if self.tickets:
            self._schedule_sweep()
        now = monotonic()
        for ticket in list(self.tickets):
            ticket.sweep(now)
