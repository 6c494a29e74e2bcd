"""A short way for inference requests that fit the read buffer: from the socket straight to a
journey, and the answer back in one write.

uvicorn's request cycle and a task cost several times what the journey does. Whatever is not plainly
such a request takes that cycle, to the same journey or to the error that it deserves.
"""

from time import monotonic
from typing import Any

from infida.api.connection import IDLE_SECONDS, Connection, json_head, json_response
from infida.api.gateway import Gateway, as_refusal
from infida.api.heads import LONGEST_HEAD, Head, Heads
from infida.api.uploads import image_in_small_body
from infida.node.admission import Ticket
from infida.node.dispatch import Journey
from infida.node.errors import RequestError, client_gone
from infida.node.query import Answer
from infida_loadgen.outbox import Outbox

# As much as uvicorn holds for a connection before its request is admitted.
_LONGEST_REQUEST = 64 << 10


class ExpressConnection(Connection):
    # Together in the object, rather than scattered through a dictionary among uvicorn's.
    __slots__ = (
        "_admission",
        "_closing",
        "_dispatcher",
        "_heads",
        "_journey",
        "_outbox",
        "_ticket",
        "_unread",
    )

    def __init__(self, gateway: Gateway, heads: Heads, outbox: Outbox, **uvicorns: Any) -> None:
        super().__init__(**uvicorns)
        self._admission, self._dispatcher = gateway.node.admission, gateway.node.dispatcher
        self._heads, self._outbox = heads, outbox
        self._ticket: Ticket | None = None
        self._journey: Journey | None = None
        self._closing = False
        self._unread = b""
        """A request whose body is still coming, or whatever was sent ahead of an answer."""

    def data_received(self, data: bytes) -> None:
        if self._unread:
            data, self._unread = self._unread + data, b""
        # Some clients follow a body with a blank line.
        if self.at_rest and not data.lstrip(b"\r\n"):
            return None
        if self._ticket is not None:
            self._unread = data
            return self.flow.pause_reading()
        start = data.find(b"\r\n\r\n", 0, LONGEST_HEAD) + 4
        if self.at_rest and not self.flow.write_paused and (head := self._heads[data[:start]]):
            end = start + head.body_bytes
            if len(data) == end <= _LONGEST_REQUEST:
                return self._begin(head, data[start:])
            if len(data) < end <= _LONGEST_REQUEST:
                self._unread = data
                return self.expect_more()
        self._outbox.flush()
        return super().data_received(data)

    def shutdown(self) -> None:
        self._closing = True
        if self._ticket is None:
            self._outbox.flush()
            super().shutdown()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._unread = b""
        self._stop(client_gone())

    def close_if_overdue(self, now: float) -> None:
        if self._ticket is None:
            super().close_if_overdue(now)

    def _begin(self, head: Head, body: bytes) -> None:
        try:
            ticket = self._ticket = Ticket(self._admission, head.from_peer, self._stop, head.terms)
            ticket.hold(len(body))
            image = body if head.from_peer else image_in_small_body(body)
        except Exception as error:
            return self._end(error)
        self._journey = Journey(self._dispatcher, head.query, image, ticket, self._end)
        return self._journey.start()

    def _stop(self, failure: RequestError) -> None:
        if self._journey is not None:
            self._journey.abandon()
            self._end(failure)

    def _end(self, outcome: Answer | Exception) -> None:
        if isinstance(outcome, Exception):
            status, content = as_refusal(outcome)
            failure, response = outcome, json_response(content, json_head(status))
        else:
            failure, response = None, json_response(outcome)
        if self._ticket is not None:
            self._ticket.leave(failure)
        self._ticket = self._journey = self.unfinished_since = None
        self.overdue_at = monotonic() + IDLE_SECONDS
        self._outbox.write(self.transport, response)
        if self._closing:
            self.shutdown()
        elif self._unread:
            self.loop.call_soon(self._read_on)

    def _read_on(self) -> None:
        if self._unread and not self.transport.is_closing():
            self.flow.resume_reading()
            self.data_received(b"")
