"""A small HTTP/1.1 client with persistent connections, for the sender and for forwarding.

At thousands of requests a second the client is most of the cost, and general libraries spend
several times what this does (`benchmarks/clients.py`). It only speaks to infida's own nodes:
httptools parses the answers, and there are no redirects, cookies or content codings.
"""

import asyncio
import contextlib
import os
import ssl
from collections.abc import Callable, Mapping
from functools import cache
from typing import cast
from urllib.parse import urlsplit

import httptools

from infida_loadgen.outbox import Outbox
from infida_models.errors import InputError

NO_ANSWER = 0
"""The status of an exchange that broke; its body says why."""

CONNECT_SECONDS = 3.0
MAX_ANSWER_BYTES = 16 << 20

Done = Callable[[int, bytes], None]


@cache
def trusted_authorities() -> ssl.SSLContext:
    """The system's certificate authorities, and those in `INFIDA_CA_FILE`."""
    context = ssl.create_default_context()
    if path := os.environ.get("INFIDA_CA_FILE"):
        try:
            context.load_verify_locations(path)
        except OSError as error:
            raise InputError(f"cannot use INFIDA_CA_FILE={path}: {error}") from error
    return context


def port_of(url: str) -> int:
    parts = urlsplit(url)
    return parts.port or (443 if parts.scheme == "https" else 80)


def node_url(written: str) -> str:
    """A node's address as a person gives it, ready for a path to be added."""
    return (written if "://" in written else f"http://{written}").rstrip("/")


def key_headers(api_key: str | None = None) -> dict[str, str]:
    """How a client shows its key, which defaults to `INFIDA_API_KEY`."""
    key = api_key or os.environ.get("INFIDA_API_KEY", "").strip()
    return {"authorization": f"Bearer {key}"} if key else {}


def allow_many_sockets() -> None:
    """A request in flight holds a socket or two, and the usual limit is 1,024."""
    import resource  # Unix only, and the Python client imports this module anywhere.

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))


class Exchange:
    """One request on its way. `done` is called once, unless the exchange is cancelled."""

    __slots__ = ("connection", "done", "message")

    def __init__(self, message: bytes, done: Done) -> None:
        self.message = message
        self.done: Done | None = done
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


async def exchanged(send: Callable[[bytes, Done], Exchange], message: bytes) -> tuple[int, bytes]:
    """The status and body of the answer, for a caller that is a task."""
    answer: asyncio.Future[tuple[int, bytes]] = asyncio.get_running_loop().create_future()

    def done(status: int, body: bytes) -> None:
        if not answer.done():
            answer.set_result((status, body))

    exchange = send(message, done)
    try:
        return await answer
    finally:
        exchange.cancel()


class Origin:
    """All connections to one server."""

    def __init__(
        self, url: str, headers: Mapping[str, str] | None = None, outbox: Outbox | None = None
    ) -> None:
        parts = urlsplit(url)
        self.url = url
        self._tls = trusted_authorities() if parts.scheme == "https" else None
        self._address = (parts.hostname or "", port_of(url))
        lines = {"host": parts.netloc, **(headers or {})}
        self._headers = "".join(f"{name}: {value}\r\n" for name, value in lines.items()).encode()
        self._outbox = outbox or Outbox()
        self._idle: list[_Connection] = []
        self._open: set[_Connection] = set()
        self._connecting: dict[Exchange, asyncio.Task[None]] = {}

    def message(
        self, method: bytes, target: bytes, body: bytes = b"", headers: bytes = b""
    ) -> bytes:
        """A whole request. Each of `headers` ends in CRLF."""
        template = b"%b %b HTTP/1.1\r\n%b%bcontent-length: %d\r\n\r\n%b"
        return template % (method, target, self._headers, headers, len(body), body)

    def send(self, message: bytes, done: Done) -> Exchange:
        exchange = Exchange(message, done)
        while self._idle:
            connection = self._idle.pop()
            if not connection.transport.is_closing():
                connection.start(exchange)
                return exchange
        self._connect(exchange)
        return exchange

    async def request(self, message: bytes) -> tuple[int, bytes]:
        return await exchanged(self.send, message)

    def close(self, reason: str = "closed") -> None:
        """Fail what is under way and drop every connection. The origin can be used again."""
        for exchange, task in list(self._connecting.items()):
            task.cancel()
            exchange.fail(reason)
        for connection in list(self._open):
            connection.transport.abort()
            if connection.exchange is not None:
                connection.exchange.fail(reason)

    def _connect(self, exchange: Exchange) -> None:
        task = self._connecting[exchange] = asyncio.create_task(self._open_for(exchange))
        task.add_done_callback(lambda _: self._connecting.pop(exchange))

    async def _open_for(self, exchange: Exchange) -> None:
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: _Connection(self), *self._address, ssl=self._tls
                )
        except (OSError, UnicodeError) as error:
            exchange.fail(str(error) or "the connection timed out")
            return
        if connection.transport.is_closing():
            exchange.fail("the connection was closed")
        elif exchange.done is None:
            self._idle.append(connection)
        else:
            connection.start(exchange)


class _Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, origin: Origin) -> None:
        self.exchange: Exchange | None = None
        self._origin = origin
        self._parser = httptools.HttpResponseParser(self)
        self._body = b""
        self._reused = False

    def start(self, exchange: Exchange) -> None:
        self.exchange = exchange
        exchange.connection = self
        self._origin._outbox.write(self.transport, exchange.message)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._origin._open.add(self)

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
        exchange, body = self.exchange, self._body
        self.exchange, self._body, self._reused = None, b"", True
        if exchange is None or (done := exchange.done) is None:
            return
        exchange.done = None
        if self._parser.should_keep_alive():
            self._origin._idle.append(self)
        else:
            self.transport.close()
        done(self._parser.get_status_code(), body)

    def connection_lost(self, exc: Exception | None) -> None:
        self._origin._open.discard(self)
        if self in self._origin._idle:
            self._origin._idle.remove(self)
        exchange, self.exchange = self.exchange, None
        if exchange is None or exchange.done is None:
            return
        exchange.connection = None
        if self._reused and not self._body:
            # The server may have closed an idle connection just as we wrote to it.
            self._origin._connect(exchange)
        else:
            exchange.fail("the connection was closed")

    def _give_up(self, reason: str) -> None:
        self.transport.abort()
        if self.exchange is not None:
            self.exchange.fail(reason)
