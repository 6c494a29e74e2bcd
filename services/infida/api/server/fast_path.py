"""The fast path: a plain inference request goes from the socket to the gateway without ASGI.

uvicorn's request cycle and an asyncio task cost several times what the request itself does. This
code only finds where a request starts and ends. All other requests are passed to uvicorn.
"""

import contextlib
from typing import Any

from infida.api.gateway import FastRoute
from infida.api.server.connection import Connection
from infida.api.server.head_cache import MAX_HEAD_BYTES, REQUEST_ID, HeadCache
from infida.api.server.large_body import LargeBody
from infida.api.uploads import upload_timeout
from infida.node.answer import Answer
from infida.node.errors import RequestError, client_gone
from infida.node.requests.admission import Request
from infida_base import clock
from infida_base.http.write_batcher import WriteBatcher

# uvicorn buffers this much for a connection before its request is admitted, so we may too.
_MAX_REQUEST_BYTES = 64 << 10


class FastConnection(Connection):
    # Slots are quicker to reach than the large dictionary of uvicorn's attributes.
    __slots__ = (
        "_closing",
        "_heads",
        "_large",
        "_request",
        "_request_id",
        "_serving",
        "_unread",
        "_writes",
    )

    def __init__(self, heads: HeadCache, writes: WriteBatcher, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._heads, self._writes = heads, writes
        self._serving: FastRoute | None = None
        self._large: LargeBody | None = None
        self._request: Request | None = None
        self._request_id, self._closing = b"", False
        self._unread = b""
        """The start of an unfinished request, or bytes that came before the last response."""

    def data_received(self, data: bytes) -> None:
        if self._large is not None:
            return self._add_to_body(self._large, data)
        if self._unread:
            data, self._unread = self._unread + data, b""
        # Some clients send a blank line after a body.
        if self.uvicorn_idle and not data.lstrip(b"\r\n"):
            return None
        if self._serving is not None:
            self._unread = data
            return self.flow.pause_reading()
        start, known = data.find(b"\r\n\r\n", 0, MAX_HEAD_BYTES) + 4, None
        if self.uvicorn_idle and not self.flow.write_paused:
            head, self._request_id = data[:start], b""
            if (known := self._heads.get(head)) is None:
                if named := REQUEST_ID.search(head):
                    head, self._request_id = head[: named.start()] + head[named.end() :], named[1]
                known = self._heads[head]
        if known:
            route, body_bytes = known
            end = start + body_bytes
            if len(data) == end <= _MAX_REQUEST_BYTES:
                self._serving = route
                self._request = route.start(data[start:], self._respond)
                return None
            if len(data) < end <= _MAX_REQUEST_BYTES:
                self._unread = data
                return self.expect_more()
            if end > _MAX_REQUEST_BYTES and not _is_form(head):
                # If the node is full, uvicorn's path refuses the request before its body comes.
                with contextlib.suppress(RequestError):
                    self._large, self._serving = LargeBody(route, body_bytes), route
                if self._large is not None:
                    return self._add_to_body(self._large, data[start:])
        self._writes.flush()
        return super().data_received(data)

    def _add_to_body(self, body: LargeBody, data: bytes) -> None:
        self._unread = body.add(data)
        if body.missing:
            self.expect_more()
        else:
            self._large = None
            self._request = body.start(self._respond)

    def shutdown(self) -> None:
        self._closing = True
        if self._serving is None:
            self._writes.flush()
            super().shutdown()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._unread = b""
        self._give_up_body(client_gone())
        if self._request is not None and self._request.abort is not None:
            self._request.abort(client_gone())

    def close_unless_key_was_shown(self) -> None:
        # Only a head with a valid key gets either of these.
        if self._request is None and self._serving is None:
            super().close_unless_key_was_shown()

    def close_if_overdue(self, now: float) -> None:
        if now >= self.overdue_at:
            self._give_up_body(upload_timeout())
        if self._serving is None:
            super().close_if_overdue(now)

    def _give_up_body(self, error: RequestError) -> None:
        if self._large is not None:
            self._large.give_up(error)
            self._large = self._serving = None

    def _respond(self, outcome: Answer | Exception) -> None:
        route, self._serving, self.unfinished_since = self._serving, None, None
        assert route is not None
        self.overdue_at = clock.now() + self.timeout_keep_alive
        self._writes.write(self.transport, route.response(outcome, self._request_id))
        if self._closing:
            self.shutdown()
        elif self._unread:
            self.loop.call_soon(self._read_next)

    def _read_next(self) -> None:
        if self._unread and not self.transport.is_closing():
            self.flow.resume_reading()
            self.data_received(b"")


def _is_form(head: bytes) -> bool:
    """A large form is parsed in a thread, which needs ASGI."""
    return b"multipart/" in head.lower()
