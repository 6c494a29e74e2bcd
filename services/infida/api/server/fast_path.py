"""The fast path: a plain inference request goes from the socket to the gateway without ASGI.

uvicorn's request cycle and an asyncio task cost several times what the request itself does. This
code only finds where a request starts and ends. All other requests are passed to uvicorn.

A request that the node has no room for is refused here from its head alone, in any framing.
"""

import math
from typing import Any, cast

from infida.api.gateway import TICKET, FastRoute
from infida.api.server.connection import Connection
from infida.api.server.head_cache import MAX_HEAD_BYTES, REQUEST_ID, HeadCache, KnownHead
from infida.api.server.large_body import LargeBody
from infida.api.server.refused_body import BadChunk, RefusedBody
from infida.api.uploads import upload_timeout
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import RequestError, client_gone
from infida.node.requests.admission import Request
from infida_base import clock
from infida_base.http.responses import REQUEST_ID_HEADER
from infida_base.http.write_batcher import WriteBatcher

# uvicorn buffers this much for a connection before its request is admitted, so we may too.
_MAX_REQUEST_BYTES = 64 << 10
_REQUEST_ID_LINE = REQUEST_ID_HEADER + b": %b\r\n"


class FastConnection(Connection):
    # Slots are quicker to reach than the large dictionary of uvicorn's attributes.
    __slots__ = (
        "_closing",
        "_for_scope",
        "_heads",
        "_large",
        "_more_headers",
        "_refused",
        "_request",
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
        self._refused: RefusedBody | None = None
        self._more_headers, self._closing = b"", False
        self._for_scope: dict[str, object] = {}
        """This holds what the fast path has learned about the request that it passes to uvicorn."""
        self._unread = b""
        """This holds the start of an unfinished request, or bytes that came too early.

        Those are bytes that arrived before the previous request had its response.
        """

    def data_received(self, data: bytes) -> None:
        if self._large is not None:
            return self._add_to_body(self._large, data)
        if self._unread:
            data, self._unread = self._unread + data, b""
        if self._refused is not None:
            data = self._skip(self._refused, data)
            if not data:
                return None
        # Some clients send a blank line after a body.
        if self.uvicorn_idle and not data.lstrip(b"\r\n"):
            return None
        if self._serving is not None:
            self._unread = data
            return self.flow.pause_reading()
        start, known = data.find(b"\r\n\r\n", 0, MAX_HEAD_BYTES) + 4, None
        if self.uvicorn_idle and not self.flow.write_paused:
            head, self._more_headers = data[:start], b""
            if (known := self._heads.get(head)) is None:
                if named := REQUEST_ID.search(head):
                    head = head[: named.start()] + head[named.end() :]
                    self._more_headers = _REQUEST_ID_LINE % named[1]
                known = self._heads[head]
        if known:
            route, body_bytes, asks_first = known
            if body_bytes == 0 and route.is_question and not self._more_headers:
                return self._answer_questions(data)
            if body_bytes is None or asks_first or start + body_bytes > _MAX_REQUEST_BYTES:
                if self._took_from_head(known, head, data[start:]):
                    return None
            elif len(data) == start + body_bytes:
                self._serving = route
                self._request = route.start(data[start:], self._respond)
                return None
            elif len(data) < start + body_bytes:
                self._unread = data
                return self.expect_more()
        self._writes.flush()
        return super().data_received(data)

    def _answer_questions(self, data: bytes) -> None:
        """Answer the questions for room in `data`.

        A client may send many without waiting, so all their responses go out in one write.
        """
        responses, position = [], 0
        while (end := data.find(b"\r\n\r\n", position, position + MAX_HEAD_BYTES)) >= 0:
            known = self._heads[data[position : end + 4]]
            if not (known and known.body_bytes == 0 and known.route.is_question):
                break
            responses.append(known.route.answer_question())
            position = end + 4
        self._writes.write(self.transport, b"".join(responses))
        self._unread, self.unfinished_since = data[position:], None
        self.overdue_at = clock.now() + self.timeout_keep_alive
        if end >= 0 or len(self._unread) >= MAX_HEAD_BYTES:
            self.loop.call_soon(self._read_next)
        elif self._unread:
            self.expect_more()

    def _took_from_head(self, known: KnownHead, head: bytes, data: bytes) -> bool:
        """Admit or refuse a request whose body is still to come.

        Return False if uvicorn must read the request.
        """
        route, size, asks_first = known
        verdict = route.ask_door(math.inf if size is None else size)
        if not isinstance(verdict, RequestError):
            if size is None or asks_first or _is_form(head):
                self._for_scope = {TICKET: verdict}
                return False
            try:
                self._large, self._serving = LargeBody(route, size, verdict), route
            except RequestError as error:
                verdict = error
            else:
                self._add_to_body(self._large, data)
                return True
        if asks_first and size is not None:
            # Otherwise the client would have to send the body, to keep the connection.
            self._more_headers += b"connection: close\r\n"
        self._serving, self._refused, self._unread = route, RefusedBody(size), data
        self._respond(verdict)
        self.expect_more()
        return True

    def _skip(self, body: RefusedBody, data: bytes) -> bytes:
        """Skip the body of a refused request. Return the bytes that belong to the next request."""
        try:
            rest = body.skip(data)
        except BadChunk:
            self._writes.flush()
            self.transport.close()
            return b""
        if rest is None:
            self.expect_more()
            return b""
        self._refused = self.unfinished_since = None
        if not rest:
            self.overdue_at = clock.now() + self.timeout_keep_alive
        return rest

    def on_message_begin(self) -> None:
        super().on_message_begin()
        if self._for_scope:
            cast(dict[str, object], self.scope).update(self._for_scope)
            self._for_scope = {}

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
        # Only a head with a valid key sets `_request` or `_serving`.
        if self._request is None and self._serving is None:
            super().close_unless_key_was_shown()

    def close_if_overdue(self, now: float) -> None:
        if now >= self.overdue_at:
            self._give_up_body(upload_timeout())
            if self._refused is not None:
                # The request has had its response, and must not get a second one.
                self.unfinished_since = None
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
        self._writes.write(self.transport, route.response(outcome, self._more_headers))
        if self._closing:
            self.shutdown()
        elif self._unread:
            self.loop.call_soon(self._read_next)

    def _read_next(self) -> None:
        if self._unread and not self.transport.is_closing():
            self.flow.resume_reading()
            self.data_received(b"")


def _is_form(head: bytes) -> bool:
    """Return whether the body is a form. A large form is parsed in a thread, which needs ASGI."""
    return b"multipart/" in head.lower()
