"""The requests that are inside the node: how many there may be, and for how long.

One periodic check enforces all deadlines, because a timer for each request would cost too much.
"""

import asyncio
import math
from collections.abc import Callable

from infida.node.errors import RequestError, unavailable
from infida.node.telemetry.counters import Counters
from infida_base import clock

MAX_REQUESTS = 4096
MAX_HELD_BYTES = 512 << 20
_CHECK_SECONDS = 0.25


class Request:
    """An admitted request. Creating one raises RequestError if the node cannot take it."""

    __slots__ = ("_admission", "abort", "deadline", "from_peer", "held_bytes", "started", "task")

    def __init__(self, admission: "Admission", from_peer: bool) -> None:
        self._admission, self.from_peer = admission, from_peer
        self.started, self.deadline = clock.now(), math.inf
        self.abort: Callable[[RequestError], None] | None = None
        """Called once the deadline has passed. It must make the request leave."""
        self.held_bytes = 0
        self.task = ""
        admission.admit(self)

    def hold(self, size: int) -> None:
        """Count `size` more bytes of this request as held in memory."""
        self.held_bytes += size
        self._admission.held_bytes += size
        if self._admission.held_bytes > MAX_HELD_BYTES:
            raise unavailable("the node holds as many uploads as it may")

    def leave(self, failure: BaseException | None) -> None:
        admission, self.abort = self._admission, None
        admission.requests.remove(self)
        admission.held_bytes -= self.held_bytes
        if failure is not None and not self.from_peer:
            outcome = failure.outcome if isinstance(failure, RequestError) else "failed"
            admission.counters.requests[self.task, outcome] += 1


class Admission:
    def __init__(self, counters: Counters) -> None:
        self.counters = counters
        self.requests: set[Request] = set()
        self.held_bytes = 0
        self.draining = False
        self.last_admitted = 0.0
        self._checking = False

    def admit(self, request: Request) -> None:
        # A draining node still takes requests from its peers, which have already accepted them.
        stopping = self.draining and not request.from_peer
        if stopping or len(self.requests) >= MAX_REQUESTS:
            if not request.from_peer:
                self.counters.requests["", "shed"] += 1
            raise unavailable("the node is stopping" if stopping else "the node is overloaded")
        self.requests.add(request)
        self.last_admitted = request.started
        if not self._checking:
            self._schedule_check()

    def _schedule_check(self) -> None:
        self._checking = True
        asyncio.get_running_loop().call_later(_CHECK_SECONDS, self._check_deadlines)

    def _check_deadlines(self) -> None:
        self._checking = False
        if self.requests:
            self._schedule_check()
        now = clock.now()
        for request in list(self.requests):
            if now > request.deadline and request.abort is not None:
                request.abort(RequestError(504, "no answer before the deadline; raise timeout_ms"))
