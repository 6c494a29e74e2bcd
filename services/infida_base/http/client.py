"""A small HTTP/1.1 client with persistent connections, for the sender and for forwarding.

At thousands of requests a second the client is most of the cost, and general libraries spend
several times what this does (`benchmarks/clients.py`). It only speaks to infida's own nodes:
httptools parses the answers, and there are no redirects, cookies or content codings.
"""

import asyncio
from collections.abc import Callable, Mapping
from typing import cast
from urllib.parse import urlsplit

import httptools

from infida_base.http.settings import port_of, tls_context
from infida_base.http.write_batcher import WriteBatcher

NO_ANSWER = 0
"""The status of a request that got no response. The body then has the reason."""

CONNECT_SECONDS = 3.0
MAX_ANSWER_BYTES = 16 << 20

OnResponse = Callable[[int, bytes], None]


class PendingRequest:
    """A request that was sent. `done` is called once, unless the request is cancelled."""

    __slots__ = ("connection", "done", "message")

    def __init__(self, message: bytes, done: OnResponse) -> None:
        self.message = message
        self.done: OnResponse | None = done
        self.connection: _Connection | None = None

    def cancel(self) -> None:
        """Give up. Closing the connection tells the server to drop the work."""
        if self.done is not None:
            self.done = None
            if self.connection is not None:
                self.connection.transport.abort()

    def fail(self, reason: str) -> None:
        if (done := self.done) is not None:
            self.cancel()
            done(NO_ANSWER, reason.encode())


async def await_response(
    send: Callable[[bytes, OnResponse], PendingRequest], message: bytes
) -> tuple[int, bytes]:
    """The status and body of the answer, for a caller that is a task."""
    answer: asyncio.Future[tuple[int, bytes]] = asyncio.get_running_loop().create_future()

    def done(status: int, body: bytes) -> None:
        if not answer.done():
            answer.set_result((status, body))

    pending = send(message, done)
    try:
        return await answer
    finally:
        pending.cancel()


class HttpClient:
    """All connections to one server."""

    def __init__(
        self, url: str, headers: Mapping[str, str] | None = None, writes: WriteBatcher | None = None
    ) -> None:
        parts = urlsplit(url)
        self.url = url
        self._tls = tls_context() if parts.scheme == "https" else None
        self._address = (parts.hostname or "", port_of(url))
        lines = {"host": parts.netloc, **(headers or {})}
        self._headers = "".join(f"{name}: {value}\r\n" for name, value in lines.items()).encode()
        self._writes = writes or WriteBatcher()
        self._idle: list[_Connection] = []
        self._open: set[_Connection] = set()
        self._connecting: dict[PendingRequest, asyncio.Task[None]] = {}

    def message(
        self, method: bytes, target: bytes, body: bytes = b"", headers: bytes = b""
    ) -> bytes:
        """A whole request. Each of `headers` ends in CRLF."""
        template = b"%b %b HTTP/1.1\r\n%b%bcontent-length: %d\r\n\r\n%b"
        return template % (method, target, self._headers, headers, len(body), body)

    def send(self, message: bytes, done: OnResponse) -> PendingRequest:
        pending = PendingRequest(message, done)
        while self._idle:
            connection = self._idle.pop()
            if not connection.transport.is_closing():
                connection.start(pending)
                return pending
        self._connect(pending)
        return pending

    async def request(self, message: bytes) -> tuple[int, bytes]:
        return await await_response(self.send, message)

    def close(self, reason: str = "closed") -> None:
        """Fail all pending requests and close every connection. The client stays usable."""
        for pending, task in list(self._connecting.items()):
            task.cancel()
            pending.fail(reason)
        for connection in list(self._open):
            connection.transport.abort()
            if connection.pending is not None:
                connection.pending.fail(reason)

    def _connect(self, pending: PendingRequest) -> None:
        task = self._connecting[pending] = asyncio.create_task(self._open_for(pending))
        task.add_done_callback(lambda _: self._connecting.pop(pending))

    async def _open_for(self, pending: PendingRequest) -> None:
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: _Connection(self), *self._address, ssl=self._tls
                )
        except (OSError, UnicodeError) as error:
            pending.fail(str(error) or "the connection timed out")
            return
        if connection.transport.is_closing():
            pending.fail("the connection was closed")
        elif pending.done is None:
            self._idle.append(connection)
        else:
            connection.start(pending)


class _Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, client: HttpClient) -> None:
        self.pending: PendingRequest | None = None
        self._client = client
        self._parser = httptools.HttpResponseParser(self)
        self._body = b""
        self._reused = False

    def start(self, pending: PendingRequest) -> None:
        self.pending = pending
        pending.connection = self
        self._client._writes.write(self.transport, pending.message)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._client._open.add(self)

    def data_received(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserCallbackError:
            raise
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._give_up("the answer is not HTTP")

    def on_body(self, chunk: bytes) -> None:
        self._body += chunk
        if len(self._body) > MAX_ANSWER_BYTES:
            self._give_up("the answer is too large")

    def on_message_complete(self) -> None:
        pending, body = self.pending, self._body
        self.pending, self._body, self._reused = None, b"", True
        if pending is None or (done := pending.done) is None:
            return
        pending.done = None
        if self._parser.should_keep_alive():
            self._client._idle.append(self)
        else:
            self.transport.close()
        done(self._parser.get_status_code(), body)

    def connection_lost(self, exc: Exception | None) -> None:
        self._client._open.discard(self)
        if self in self._client._idle:
            self._client._idle.remove(self)
        pending, self.pending = self.pending, None
        if pending is None or pending.done is None:
            return
        pending.connection = None
        if self._reused and not self._body:
            # The server may have closed an idle connection just as we wrote to it.
            self._client._connect(pending)
        else:
            pending.fail("the connection was closed")

    def _give_up(self, reason: str) -> None:
        self.transport.abort()
        if self.pending is not None:
            self.pending.fail(reason)
