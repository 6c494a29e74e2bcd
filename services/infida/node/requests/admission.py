"""The requests that are inside the node: how many there may be, and when each is due.

A timer for each request would cost too much. So one periodic check looks at them all, and sets a
timer only for those that are due before the next check.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Callable

from infida.network import Network
from infida.network.schema import TaskSpec
from infida.node.exchange.errors import RequestError, TurnedAway, unavailable
from infida.node.requests.tickets import Ticket
from infida.node.telemetry.counters import Counters
from infida_base import clock

MAX_REQUESTS = 4096
MAX_HELD_BYTES = 512 << 20
# Above this share of either limit, the rest is kept for higher tasks and for those with little.
_CROWDED = 0.875
_CHECK_SECONDS = 0.25
_TOO_MANY_BYTES = "the node holds as many uploads as it may"
_LATE = "no answer before the deadline; raise timeout_ms"


class Request:
    """An admitted request. Creating one raises RequestError if the node cannot take it."""

    __slots__ = (
        "abort", "admission", "arrived", "deadline", "due", "from_peer", "held_bytes", "on_due",
        "started", "task", "ticket",
    )  # fmt: skip

    def __init__(
        self, admission: "Admission", from_peer: bool, ticket: Ticket | None = None, size: int = 0
    ) -> None:
        """`size` is that of the request's body, if the body has already arrived."""
        requests, held_bytes = admission.requests, admission.held_bytes + size
        is_tight = len(requests) >= _CROWDED * MAX_REQUESTS or held_bytes > MAX_HELD_BYTES
        if is_tight or admission.draining:
            admission.check_room(from_peer, size)
        self.admission, self.from_peer, self.ticket = admission, from_peer, ticket
        self.started = self.arrived = admission.last_admitted = clock.now()
        """`started` is when the request's head came, and `arrived` when its image was complete."""
        self.deadline = self.due = math.inf
        self.abort: Callable[[RequestError], None] | None = None
        """This is called when the deadline has passed or the client has gone.

        The request must then leave.
        """
        self.on_due: Callable[[], None] | None = None
        self.held_bytes, self.task = size, ""
        requests[self] = None
        admission.held_bytes = held_bytes
        if not admission.next_check:
            admission.check_due()

    def hold(self, size: int) -> None:
        """Count `size` more bytes of this request as held in memory."""
        self.held_bytes += size
        self.admission.held_bytes += size
        if self.admission.held_bytes > MAX_HELD_BYTES:
            raise unavailable(_TOO_MANY_BYTES)

    def check_share(self, task: TaskSpec, network: Network) -> None:
        """Raise RequestError if a crowded node has no room for this task."""
        admission = self.admission
        if len(network.tasks) > 1:
            highest = max(each.priority for each in network.spec.tasks)
            has_most = 2 * admission.crowding[task.name] > admission.crowding.total()
            is_only_highest = sum(each.priority == highest for each in network.spec.tasks) == 1
            if task.priority < highest or (has_most and not is_only_highest):
                raise unavailable("the node is overloaded, and keeps its last room for other tasks")

    def wake_at(self, moment: float) -> None:
        """Have `on_due` called at `moment`, or `abort` at the deadline if that comes first.

        This replaces any moment that was set before.
        """
        due = self.due = moment if moment < self.deadline else self.deadline
        if due < self.admission.next_check:
            asyncio.get_running_loop().call_later(due - clock.now(), self._wake, due)

    def leave(self, failure: BaseException | None) -> None:
        admission = self.admission
        self.abort = self.on_due = None
        del admission.requests[self]
        admission.held_bytes -= self.held_bytes
        if self.ticket is not None:
            self.ticket.give_back(isinstance(failure, RequestError) and failure.status >= 503)
        if failure is not None and not self.from_peer and not isinstance(failure, TurnedAway):
            outcome = failure.outcome if isinstance(failure, RequestError) else "failed"
            admission.counters.requests[self.task, outcome] += 1

    def _wake(self, due: float) -> None:
        if due != self.due or self.abort is None or self.on_due is None:
            return
        if due >= self.deadline:
            self.abort(RequestError(504, _LATE))
        else:
            # This comes first, so that the deadline holds whatever `on_due` does.
            self.wake_at(self.deadline)
            self.on_due()


class Admission:
    def __init__(self, counters: Counters) -> None:
        self.counters = counters
        self.requests: dict[Request, None] = {}
        self.held_bytes = 0
        self.draining = False
        self.last_admitted = self.next_check = 0.0
        self.crowding: Counter[str] = Counter()
        """While the node is nearly full, this has each task's requests at the last check."""

    def check_room(self, from_peer: bool, size: int) -> None:
        """Raise RequestError if a node that is nearly full, or stopping, cannot take a request."""
        # A draining node still takes requests from its peers, which have already accepted them.
        if self.draining and not from_peer:
            reason = "the node is stopping"
        elif len(self.requests) >= MAX_REQUESTS:
            reason = "the node is overloaded"
        elif size and self.held_bytes + size > MAX_HELD_BYTES:
            reason = _TOO_MANY_BYTES
        else:
            if len(self.requests) >= _CROWDED * MAX_REQUESTS and not self.crowding:
                self.crowding = Counter(each.task for each in self.requests)
            return
        if not from_peer:
            self.counters.requests["", "shed"] += 1
        raise unavailable(reason)

    def check_due(self) -> None:
        self.next_check = clock.now() + _CHECK_SECONDS if self.requests else 0.0
        share = max(len(self.requests) / MAX_REQUESTS, self.held_bytes / MAX_HELD_BYTES)
        if share > _CROWDED:
            self.crowding = Counter(each.task for each in self.requests)
        else:
            self.crowding.clear()
        if self.requests:
            asyncio.get_running_loop().call_later(_CHECK_SECONDS, self.check_due)
        for request in self.requests:
            if request.due < self.next_check:
                request.wake_at(request.due)
