"""A small HTTP/1.1 client with persistent connections, for forwarding and the load generator.

At thousands of requests a second the client is most of the cost, and general libraries spend
several times what this does (`benchmarks/clients.py`). It talks to nodes, perhaps through a proxy.
It sends one request at a time on a connection, and has no redirects, cookies or content codings.
"""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast
from urllib.parse import quote, urlsplit

from infida_base import clock
from infida_base.http.addresses import Addresses
from infida_base.http.forward_proxy import ForwardProxy
from infida_base.http.liveness import IDLE_SECONDS, QUIET_IDLE_SECONDS, SOCKET_OPTIONS
from infida_base.http.responses import BadResponse, ResponseReader
from infida_base.http.settings import port_of, tls_context
from infida_base.http.write_batcher import WriteBatcher

NO_ANSWER = 0
"""A request that got no response has this status. The body then holds the reason."""

CONNECT_SECONDS = 3.0
_SPARE_SECONDS = IDLE_SECONDS * 0.4

OnResponse = Callable[[int, bytes], None]
_Protocol = TypeVar("_Protocol", bound=asyncio.Protocol)


class PendingRequest:
    """Stands for a request that was sent. `done` is called once, unless it is cancelled."""

    __slots__ = ("challenges", "connection", "done", "message", "request_id")

    def __init__(self, message: bytes, done: OnResponse, request_id: bytes) -> None:
        self.message, self.request_id = message, request_id
        self.challenges = 0
        """This counts how often the server has asked for other credentials."""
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
    """Send the message, and return the status and body of its response."""
    response: asyncio.Future[tuple[int, bytes]] = asyncio.get_running_loop().create_future()

    def done(status: int, body: bytes) -> None:
        if not response.done():
            response.set_result((status, body))

    pending = send(message, done)
    try:
        return await response
    finally:
        pending.cancel()


class HttpClient:
    """Holds all connections to one server. Every request must be safe to send twice."""

    def __init__(
        self,
        url: str,
        headers: Mapping[str, str] | None = None,
        writes: WriteBatcher | None = None,
        proxy: ForwardProxy | None = None,
    ) -> None:
        parts = urlsplit(url)
        self.url = url
        self._tls = parts.scheme == "https"
        if self._tls:
            # An unusable INFIDA_CA_FILE is reported at the start, and not as a lost server.
            tls_context()
        self._address = (parts.hostname or "", port_of(url))
        self._prefix, self._proxy = quote(parts.path.rstrip("/"), safe="/%").encode(), proxy
        if proxy and not self._tls:
            self._prefix = f"http://{parts.netloc}".encode() + self._prefix
            self._address = proxy.address
        self.set_headers(headers or {})
        self._writes = writes or WriteBatcher()
        self._addresses = Addresses(*self._address)
        self._idle: deque[_Connection] = deque()
        """The connection that has been idle longest comes first."""
        self._open: set[_Connection] = set()
        self._connecting: dict[PendingRequest, asyncio.Task[None]] = {}
        self._quiet, self._idle_seconds = False, IDLE_SECONDS

    def set_quiet(self, quiet: bool) -> None:
        """Turn the quiet mode on or off.

        A quiet client saves bytes: it keeps no spare connection and sends no TCP probes. So each of
        its requests needs its own timeout.
        """
        if quiet != self._quiet:
            self._quiet, self._idle_seconds = quiet, QUIET_IDLE_SECONDS if quiet else IDLE_SECONDS
            for connection in self._open:
                connection.set_probing(not quiet)

    def set_headers(self, headers: Mapping[str, str]) -> None:
        """Set the headers of every later message."""
        self.headers = headers
        # Without accept-encoding, a proxy may compress the response (RFC 9110, 12.5.3).
        lines = {"host": urlsplit(self.url).netloc, "accept-encoding": "identity", **headers}
        self._headers = "".join(f"{name}: {value}\r\n" for name, value in lines.items()).encode()
        if self._proxy and not self._tls:
            self._headers += self._proxy.header_line

    def message(
        self, method: bytes, target: bytes, body: bytes = b"", headers: bytes = b""
    ) -> bytes:
        """Return the bytes of a whole request. Each line of `headers` must end in CRLF."""
        template = b"%b %b%b HTTP/1.1\r\n%b%bcontent-length: %d\r\n\r\n%b"
        return template % (method, self._prefix, target, self._headers, headers, len(body), body)

    def send(self, message: bytes, done: OnResponse, request_id: bytes = b"") -> PendingRequest:
        """Send a message, and call `done` with the response.

        `request_id` must be the id in the message's headers. A response with another id is dropped.
        """
        return self._start(PendingRequest(message, done, request_id))

    def _on_unauthorized(self, pending: PendingRequest, body: bytes) -> bytes | None:
        """Return the caller's body for a 401. A subclass may send again, and return None."""
        return body

    def _start(self, pending: PendingRequest) -> PendingRequest:
        idle, now = self._idle, clock.now()
        while idle and now - idle[0].idle_since > self._idle_seconds:
            idle.popleft().transport.abort()
        if len(idle) > 1 and not self._quiet and now - idle[-2].idle_since > _SPARE_SECONDS:
            # Two connections take turns. So while heartbeats hold one, a request that comes after
            # a pause finds the other known to be alive, and need not wait for a handshake.
            idle[-1], idle[-2] = idle[-2], idle[-1]
        while idle:
            connection = idle.pop()
            if not connection.transport.is_closing():
                connection.start(pending)
                return pending
        self._connect(pending)
        return pending

    def open_spare(self) -> None:
        """Have a connection ready, so that the next request need not wait for a handshake."""
        if not self._idle and not self._connecting:
            nobody = PendingRequest(b"", lambda status, body: None, b"")
            nobody.cancel()
            self._connect(nobody)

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
                connection = await self.dial(lambda: _Connection(self))
        except (OSError, UnicodeError) as error:
            pending.fail(str(error) or "the connection timed out")
            return
        if connection.transport.is_closing():
            pending.fail("the connection was closed")
        elif pending.done is None:
            connection.rest()
        else:
            connection.start(pending)

    async def dial(self, make: Callable[[], _Protocol]) -> _Protocol:
        """Open a connection to the server for the protocol that `make` gives, or raise OSError."""
        host, port = self._address
        if self._proxy and self._tls:
            tunnel = await asyncio.to_thread(self._proxy.tunnel, host, port, CONNECT_SECONDS)
            return await self._open_at(make, sock=tunnel)
        failure = OSError()
        for address in await self._addresses.in_order():
            try:
                connection = await self._open_at(make, host=address, port=port)
            except OSError as error:
                self._addresses.failed(address)
                failure = error
            except asyncio.CancelledError:
                self._addresses.failed(address)
                raise
            else:
                self._addresses.connected(address)
                return connection
        raise failure

    async def _open_at(self, make: Callable[[], _Protocol], **to: Any) -> _Protocol:
        if self._tls:
            to["server_hostname"] = self._address[0]
        _, connection = await asyncio.get_running_loop().create_connection(
            make, ssl=tls_context() if self._tls else None, **to
        )
        return connection

    def _close_idle(self) -> None:
        while self._idle:
            self._idle.pop().transport.abort()


class _Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, client: HttpClient) -> None:
        self.pending: PendingRequest | None = None
        self._client = client
        self._response = ResponseReader()
        self._reused = False
        self.idle_since = 0.0

    def rest(self) -> None:
        self.idle_since = clock.now()
        self._client._idle.append(self)

    def start(self, pending: PendingRequest) -> None:
        self.pending, pending.connection = pending, self
        self._response.reset()
        self._client._writes.write(self.transport, pending.message)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._client._open.add(self)
        if (sock := transport.get_extra_info("socket")) is not None:
            for option in SOCKET_OPTIONS:
                with contextlib.suppress(OSError):
                    sock.setsockopt(*option)
        if self._client._quiet:
            self.set_probing(False)

    def set_probing(self, probing: bool) -> None:
        if (sock := self.transport.get_extra_info("socket")) is not None:
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, probing)

    def data_received(self, data: bytes) -> None:
        if self.pending is None:
            # Nobody asked for this, and it must not become the next request's response.
            return self.transport.abort()
        try:
            if not self._response.feed(data):
                return None
        except BadResponse as error:
            return self._give_up(str(error), retry=False)
        return self._finish(self.pending)

    def connection_lost(self, exc: Exception | None) -> None:
        self._client._open.discard(self)
        if self in self._client._idle:
            self._client._idle.remove(self)
        if self.pending is not None and exc is None and self._response.ends_with_connection:
            self._finish(self.pending)
        else:
            if self.pending is not None and self.pending.done is not None:
                # If an address has changed, the other connections are dead too, and do not know.
                self._client._close_idle()
            # The server may have closed an idle connection just as we wrote to it.
            self._give_up("the connection was closed", retry=not self._response.received_bytes)
        self._response.close()

    def _finish(self, pending: PendingRequest) -> None:
        response = self._response
        if response.request_id and response.request_id != pending.request_id:
            return self._give_up("the response was for another request", retry=True)
        if response.status == 408 and self._reused:
            # Some servers send this when they close an idle connection (RFC 9110, 15.5.9).
            return self._give_up("the connection timed out", retry=True)
        self.pending = pending.connection = None
        # After an early response, the server may take the rest of our upload for a new request.
        if response.reusable and not self.transport.get_write_buffer_size():
            self._reused = True
            self.rest()
        else:
            self.transport.abort()
        if (done := pending.done) is not None:
            status, body = response.status, response.body
            if status == 401:
                if (refusal := self._client._on_unauthorized(pending, body)) is None:
                    return None
                body = refusal
            pending.done = None
            done(status, body)
        return None

    def _give_up(self, reason: str, retry: bool) -> None:
        """Close the connection, and retry or fail its request.

        A retry uses a new connection, so no request is sent more than twice.
        """
        self.transport.abort()
        pending, self.pending = self.pending, None
        if pending is not None and pending.done is not None:
            pending.connection = None
            if retry and self._reused:
                self._client._connect(pending)
            else:
                pending.fail(reason)
