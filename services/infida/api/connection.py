"""uvicorn's HTTP connection, with limits on a request's head and a cheaper cycle for small images.

uvicorn's request cycle streams both ways and checks each header of the answer. An inference request
that fits its read buffer needs neither, and gets the same ASGI call at far less cost: the body in
one piece, and the answer in one write. Every other request takes uvicorn's own cycle.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Any

import httptools
import orjson
from starlette.types import Message
from uvicorn.protocols.http.flow_control import HIGH_WATER_LIMIT
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from infida.api.gateway import HOT_PATHS
from infida.api.uploads import UPLOAD_SECONDS
from infida.node.admission import STALL_SECONDS

MAX_HEAD_BYTES = 64 << 10
IDLE_SECONDS = 75

_MAX_LENGTH_DIGITS = 20
_NOT_HTTP = "the request is not valid HTTP/1.1; check http:// against https://"
_HEAD_TOO_LARGE = f"the request's URL and headers are over {MAX_HEAD_BYTES >> 10} KB"
_STARTS_A_TURN = 8
_HOT_PATHS = {path.encode(): path for path in HOT_PATHS}
_NEED_UVICORN = frozenset({b"expect", b"transfer-encoding"})


class _WholeCycle:
    """One request and its answer, each in one piece. It has what uvicorn reads of a cycle."""

    response_complete = response_started = disconnected = more_body = False
    keep_alive = True
    _head = b""
    _gone: asyncio.Event | None = None

    def __init__(self, connection: "Connection", body: bytes) -> None:
        self._connection = connection
        self._body: bytes | None = body

    @property
    def message_event(self) -> asyncio.Event:
        self._gone = self._gone or asyncio.Event()
        return self._gone

    async def receive(self) -> Message:
        if (body := self._body) is not None:
            self._body = None
            return {"type": "http.request", "body": body}
        await self.message_event.wait()
        return {"type": "http.disconnect"}

    async def send(self, message: Message) -> None:
        if "status" in message:
            self._head = STATUS_LINE[message["status"]]
            for header in message["headers"]:
                self._head += b"%b: %b\r\n" % header
            return
        self.response_complete = True
        if not self.disconnected:
            transport = self._connection.transport
            transport.write(b"%b\r\n%b" % (self._head, message["body"]))
            if not self.keep_alive:
                transport.close()
            self._connection.on_response_complete()


class _Turnstile:
    """Starts a few requests in each turn of the event loop, in order of arrival.

    A node that has fallen behind would otherwise read its whole backlog in one turn. Its models
    would see a burst and spill upstream, which costs yet more CPU, and heartbeats would wait.
    """

    def __init__(self) -> None:
        self._waiting: deque[Callable[[], None]] = deque()
        self._started = 0

    def enter(self, start: Callable[[], None]) -> None:
        if self._started == _STARTS_A_TURN:
            self._waiting.append(start)
            return
        if not self._started:
            asyncio.get_running_loop().call_soon(self._next_turn)
        self._started += 1
        start()

    def _next_turn(self) -> None:
        self._started = 0
        for _ in range(min(_STARTS_A_TURN, len(self._waiting))):
            self.enter(self._waiting.popleft())


class Connection(HttpToolsProtocol):
    """`close_if_overdue` does the timing for all connections, in place of a timer a request."""

    _turnstile = _Turnstile()
    _began = _overdue_at = 0.0
    _head_bytes = _unfinished_bytes = 0
    _awaiting_request = True
    """Whether the application has yet to hear of the request that is being read."""
    _whole_scope: dict[str, Any] | None = None
    _whole_body = b""
    _answering: asyncio.Task[None] | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._overdue_at = monotonic() + IDLE_SECONDS

    def data_received(self, data: bytes) -> None:
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            return self._decline_upgrade(data[offer.args[0] :])
        except httptools.HttpParserError:
            return self._refuse(400, _NOT_HTTP)
        if not self._awaiting_request:
            return None
        now = monotonic()
        if not self._unfinished_bytes:
            self._began, self._overdue_at = now, now + STALL_SECONDS
        self._unfinished_bytes += len(data)
        if self._whole_scope is not None:
            self._overdue_at = min(now + STALL_SECONDS, self._began + UPLOAD_SECONDS)
        elif self._unfinished_bytes > MAX_HEAD_BYTES:
            self._refuse(431, _HEAD_TOO_LARGE)
        return None

    def _decline_upgrade(self, rest: bytes) -> None:
        """Read the request again without its offer of HTTP/2, at which the parser stops."""
        lines = [b"%b: %b\r\n" % line for line in self.headers if line[0] != b"upgrade"]
        if len(lines) == len(self.headers):
            return self._refuse(400, _NOT_HTTP)
        start = b"%b %b HTTP/1.1\r\n" % (self.parser.get_method(), self.url)
        self.parser = httptools.HttpRequestParser(self)
        return self.data_received(b"".join([start, *lines, b"\r\n", rest]))

    def on_message_begin(self) -> None:
        self.url, self.headers = b"", []
        self._awaiting_request, self._unfinished_bytes, self._head_bytes = True, 0, 0

    def on_header(self, name: bytes, value: bytes) -> None:
        # Otherwise it is a trailer, which nothing reads.
        if self._awaiting_request:
            self.headers.append((name.lower(), value.rstrip()))
            self._head_bytes += len(name) + len(value)

    def on_headers_complete(self) -> None:
        target, _, query = self.url.partition(b"?")
        parser, headers = self.parser, dict(self.headers)
        if self._head_bytes + len(self.url) > MAX_HEAD_BYTES:
            self._refuse(431, _HEAD_TOO_LARGE)
        elif len(headers.get(b"content-length", b"")) > _MAX_LENGTH_DIGITS:
            self._refuse(400, _NOT_HTTP)
        if parser.should_upgrade() or self.transport.is_closing():
            return
        if (
            target in _HOT_PATHS
            and parser.get_method() == b"POST"
            and int(headers.get(b"content-length", 0)) <= HIGH_WATER_LIMIT
            and _NEED_UVICORN.isdisjoint(headers)
            and parser.should_keep_alive()
            and parser.get_http_version() == "1.1"
            and (self.cycle is None or self.cycle.response_complete)
            and not self.flow.write_paused
        ):
            self._whole_scope = {
                "type": "http",
                "method": "POST",
                "path": _HOT_PATHS[target],
                "query_string": query,
                "headers": self.headers,
            }
            return
        self._awaiting_request = False
        url, lines = self.url, self.headers
        super().on_message_begin()
        super().on_url(url)
        for line in lines:
            super().on_header(*line)
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if self._whole_scope is not None:
            self._whole_body += body
        elif not self._awaiting_request:
            super().on_body(body)

    def on_message_complete(self) -> None:
        if (scope := self._whole_scope) is None:
            return None if self._awaiting_request else super().on_message_complete()
        cycle: Any = _WholeCycle(self, self._whole_body)
        self.cycle = cycle
        self._whole_scope, self._whole_body, self._awaiting_request = None, b"", False

        def start() -> None:
            if not cycle.disconnected:
                self._answering = self.loop.create_task(self.app(scope, cycle.receive, cycle.send))

        return self._turnstile.enter(start)

    def on_response_complete(self) -> None:
        if self.pipeline:
            super().on_response_complete()
        elif self.flow.read_paused and not self.transport.is_closing():
            self.flow.resume_reading()
        # After an early refusal the rest of the upload is discarded, but not for ever.
        self._overdue_at = monotonic() + (UPLOAD_SECONDS if self.cycle.more_body else IDLE_SECONDS)

    def close_if_overdue(self, now: float) -> None:
        if now < self._overdue_at or (self.cycle and not self.cycle.response_complete):
            return
        if self._awaiting_request and self._unfinished_bytes and not self.transport.is_closing():
            self._refuse(408, "the request stalled; send it again")
        else:
            self.transport.abort()

    def _refuse(self, status: int, message: str) -> None:
        if self.transport.is_closing():
            return
        body = orjson.dumps({"error": message})
        head = b"content-type: application/json\r\nconnection: close\r\ncontent-length: %d\r\n\r\n"
        self.transport.write(STATUS_LINE[status] + head % len(body) + body)
        self.transport.close()
