"""uvicorn's HTTP connection, with limits on the size of a request's head and on its time."""

from functools import cache
from time import monotonic
from typing import Any

import httptools
import orjson
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from infida.api.gateway import json_headers
from infida.api.uploads import UPLOAD_SECONDS
from infida.node.admission import STALL_SECONDS

MAX_HEAD_BYTES = 64 << 10
IDLE_SECONDS = 75

_MAX_LENGTH_DIGITS = 20
_NOT_HTTP = "the request is not valid HTTP/1.1; check http:// against https://"
_HEAD_TOO_LARGE = f"the request's URL and headers are over {MAX_HEAD_BYTES >> 10} KB"


@cache
def json_head(status: int, **more: str) -> bytes:
    lines = [b"%b: %b\r\n" % header for header in json_headers(status, **more)]
    return b"".join([STATUS_LINE[status], *lines])


_OK_HEAD = json_head(200)


def json_response(content: Any, head: bytes = _OK_HEAD) -> bytes:
    body = orjson.dumps(content)
    return b"%bcontent-length: %d\r\n\r\n%b" % (head, len(body), body)


class Connection(HttpToolsProtocol):
    """`close_if_overdue` does the timing for all connections, in place of a timer a request."""

    __slots__ = ("at_rest", "flow", "overdue_at", "transport", "unfinished_since")

    def __init__(self, **uvicorns: Any) -> None:
        super().__init__(**uvicorns)
        self.at_rest = True
        """Whether uvicorn has read and answered all that it was given."""
        self.overdue_at = monotonic() + IDLE_SECONDS
        self.unfinished_since: float | None = None
        """When a request began to arrive that the application has yet to hear of."""
        self._awaiting_head = self._between_requests = True
        self._head_bytes = self._unfinished_bytes = 0

    def data_received(self, data: bytes) -> None:
        self.at_rest = False
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            return self._decline_upgrade(data[offer.args[0] :])
        except httptools.HttpParserError:
            return self._refuse(400, _NOT_HTTP)
        if not self._awaiting_head:
            return self._settle()
        if not self._unfinished_bytes:
            self.expect_more()
        self._unfinished_bytes += len(data)
        if self._unfinished_bytes > MAX_HEAD_BYTES:
            self._refuse(431, _HEAD_TOO_LARGE)
        return None

    def expect_more(self) -> None:
        """Part of a request has come: give the next part its time."""
        now = monotonic()
        self.unfinished_since = self.unfinished_since or now
        self.overdue_at = min(now + STALL_SECONDS, self.unfinished_since + UPLOAD_SECONDS)

    def _decline_upgrade(self, rest: bytes) -> None:
        """Read the request again without its offer of HTTP/2, at which the parser stops."""
        lines = [b"%b: %b\r\n" % line for line in self.headers if line[0] != b"upgrade"]
        if len(lines) == len(self.headers):
            return self._refuse(400, _NOT_HTTP)
        start = b"%b %b HTTP/1.1\r\n" % (self.parser.get_method(), self.url)
        self.parser = httptools.HttpRequestParser(self)
        return self.data_received(b"".join([start, *lines, b"\r\n", rest]))

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._awaiting_head, self._between_requests = True, False
        self._unfinished_bytes = self._head_bytes = 0

    def on_header(self, name: bytes, value: bytes) -> None:
        # Otherwise it is a trailer, which nothing reads.
        if self._awaiting_head:
            super().on_header(name, value)
            self._head_bytes += len(name) + len(value)

    def on_headers_complete(self) -> None:
        if self._head_bytes + len(self.url) > MAX_HEAD_BYTES:
            self._refuse(431, _HEAD_TOO_LARGE)
        elif len(dict(self.headers).get(b"content-length", b"")) > _MAX_LENGTH_DIGITS:
            self._refuse(400, _NOT_HTTP)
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
        # After an early refusal the rest of the upload is discarded, but not for ever.
        self.overdue_at = monotonic() + (UPLOAD_SECONDS if self.cycle.more_body else IDLE_SECONDS)
        self._settle()

    def _settle(self) -> None:
        self.at_rest = self._between_requests and self.cycle.response_complete

    def close_if_overdue(self, now: float) -> None:
        if now < self.overdue_at or (self.cycle and not self.cycle.response_complete):
            return
        if self.unfinished_since and not self.transport.is_closing():
            self._refuse(408, "the request stalled; send it again")
        else:
            self.transport.abort()

    def _refuse(self, status: int, message: str) -> None:
        if not self.transport.is_closing():
            head = json_head(status, connection="close")
            self.transport.write(json_response({"error": message}, head))
            self.transport.close()
