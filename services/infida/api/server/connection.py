"""uvicorn's HTTP connection, with limits on the size of a request's head and on idle time."""

import asyncio
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from infida.api.access import ON_KEY_SHOWN
from infida.api.responses import as_bytes, error_response
from infida.api.server.newcomers import Newcomers
from infida.api.uploads import UPLOAD_SECONDS, seconds_for_next_part, upload_timeout
from infida.node.exchange.errors import RequestError
from infida_base import clock

MAX_HEAD_BYTES = 64 << 10

_MAX_LENGTH_DIGITS = 20
_NOT_HTTP = RequestError(400, "the request is not valid HTTP/1.1; check http:// against https://")
_HEAD_TOO_LARGE = RequestError(
    431, f"the request's URL and headers are over {MAX_HEAD_BYTES >> 10} KB"
)


class Connection(HttpToolsProtocol):
    """Reads one HTTP connection, and enforces the limits.

    The server calls `close_if_overdue` every second, which is cheaper than a timer for each
    request.
    """

    __slots__ = ("flow", "overdue_at", "transport", "unfinished_since", "uvicorn_idle")

    def __init__(self, newcomers: Newcomers | None = None, **uvicorn_arguments: Any) -> None:
        super().__init__(**uvicorn_arguments)
        self._newcomers, self._key_was_shown = newcomers, False
        self.uvicorn_idle = True
        """This is true while uvicorn has read and answered all that it was given."""
        self.overdue_at = clock.now() + self.timeout_keep_alive
        self.unfinished_since: float | None = None
        """This is when the first bytes of a request came, until the application gets the request.
        """
        self._awaiting_head = self._between_requests = True
        self._head_bytes = self._unfinished_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if self._newcomers is not None:
            self._newcomers.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._newcomers is not None:
            self._newcomers.remove(self)

    def close_unless_key_was_shown(self) -> None:
        if not self._key_was_shown:
            self.transport.abort()

    def _on_key_shown(self) -> None:
        self._key_was_shown = True

    def data_received(self, data: bytes) -> None:
        self.uvicorn_idle = False
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            return self._decline_upgrade(data[offer.args[0] :])
        except httptools.HttpParserError:
            return self._refuse(_NOT_HTTP)
        if not self._awaiting_head:
            return self._update_idle()
        if not self._unfinished_bytes:
            self.expect_more()
        self._unfinished_bytes += len(data)
        if self._unfinished_bytes > MAX_HEAD_BYTES:
            self._refuse(_HEAD_TOO_LARGE)
        return None

    def expect_more(self) -> None:
        """Part of a request has arrived. Set the time limit for the next part."""
        now = clock.now()
        self.unfinished_since = self.unfinished_since or now
        self.overdue_at = now + seconds_for_next_part(self.unfinished_since, now)

    def _decline_upgrade(self, rest: bytes) -> None:
        """Parse the request again without its offer of HTTP/2, at which the parser stops."""
        lines = [b"%b: %b\r\n" % line for line in self.headers if line[0] != b"upgrade"]
        if len(lines) == len(self.headers):
            return self._refuse(_NOT_HTTP)
        start = b"%b %b HTTP/1.1\r\n" % (self.parser.get_method(), self.url)
        self.parser = httptools.HttpRequestParser(self)
        return self.data_received(b"".join([start, *lines, b"\r\n", rest]))

    def on_message_begin(self) -> None:
        super().on_message_begin()
        cast(dict[str, object], self.scope)[ON_KEY_SHOWN] = self._on_key_shown
        self._awaiting_head, self._between_requests = True, False
        self._unfinished_bytes = self._head_bytes = 0

    def on_header(self, name: bytes, value: bytes) -> None:
        # A header after the body is a trailer, and is ignored.
        if self._awaiting_head:
            super().on_header(name, value)
            self._head_bytes += len(name) + len(value)

    def on_headers_complete(self) -> None:
        if self._head_bytes + len(self.url) > MAX_HEAD_BYTES:
            self._refuse(_HEAD_TOO_LARGE)
        elif len(dict(self.headers).get(b"content-length", b"")) > _MAX_LENGTH_DIGITS:
            self._refuse(_NOT_HTTP)
        if not self.parser.should_upgrade() and not self.transport.is_closing():
            self._awaiting_head, self.unfinished_since = False, None
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if not self._awaiting_head:
            super().on_body(body)

    def on_message_complete(self) -> None:
        if not self._awaiting_head:
            self._between_requests = True
            super().on_message_complete()

    def on_response_complete(self) -> None:
        if self.pipeline:
            super().on_response_complete()
        elif not self.transport.is_closing():
            self.flow.resume_reading()
        # After an early refusal the rest of the upload is discarded, for a limited time.
        seconds = UPLOAD_SECONDS if self.cycle.more_body else self.timeout_keep_alive
        self.overdue_at = clock.now() + seconds
        self._update_idle()

    def _update_idle(self) -> None:
        self.uvicorn_idle = self._between_requests and self.cycle.response_complete

    def close_if_overdue(self, now: float) -> None:
        if now < self.overdue_at or (self.cycle and not self.cycle.response_complete):
            return
        if self.unfinished_since and not self.transport.is_closing():
            self._refuse(upload_timeout())
        else:
            self.transport.abort()

    def _refuse(self, error: RequestError) -> None:
        if not self.transport.is_closing():
            response = error_response(error)
            response.headers["connection"] = "close"
            self.transport.write(as_bytes(response))
            self.transport.close()
