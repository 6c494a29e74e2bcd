"""Asking a node whether it has room, before a request's image is sent.

The questions to one node share a connection and do not wait for each other (HTTP pipelining). So
many travel in one packet, and more of them the busier the machine is. A packet for each request
would take most of two cores at 7,500 a second, once a container's port forwarding is in the way.
"""

import asyncio
from collections import deque
from typing import cast

import httptools

from infida_base.http.client import (
    CONNECT_SECONDS,
    NO_ANSWER,
    HttpClient,
    OnResponse,
    PendingRequest,
)

QUESTION = b"x-infida-ask: first\r\n"
AFTER_QUESTION = b"x-infida-ask: done\r\n"
HAS_ROOM = 204


class Questions(asyncio.Protocol):
    """One connection that carries questions.

    After the connection has ended, every unanswered question gets `NO_ANSWER`.
    """

    def __init__(self, client: HttpClient) -> None:
        self.is_lost = False
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpResponseParser(self)
        self._transport: asyncio.Transport | None = None
        self._unanswered: deque[PendingRequest] = deque()
        self._unsent: list[bytes] = []
        self._body = b""
        self._opening = self._loop.create_task(self._open(client))

    def ask(self, message: bytes, done: OnResponse) -> PendingRequest:
        if not self._unsent:
            self._loop.call_soon(self._flush)
        self._unsent.append(message)
        pending = PendingRequest(message, done, b"")
        self._unanswered.append(pending)
        return pending

    def close(self) -> None:
        self._opening.cancel()
        if self._transport is not None:
            self._transport.abort()

    async def _open(self, client: HttpClient) -> None:
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                await client.dial(lambda: self)
        except (OSError, UnicodeError) as error:
            self.connection_lost(error)

    def _flush(self) -> None:
        if self._transport is not None and not self._transport.is_closing():
            self._transport.write(b"".join(self._unsent))
            self._unsent.clear()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost = True
        while self._unanswered:
            self._answer(NO_ANSWER, b"the connection was closed")

    def data_received(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.close()

    def _answer(self, status: int, body: bytes) -> None:
        pending = self._unanswered.popleft()
        if (done := pending.done) is not None:
            pending.done = None
            done(status, body)

    # The parser calls the methods below.

    def on_body(self, chunk: bytes) -> None:
        self._body += chunk

    def on_message_complete(self) -> None:
        body, self._body = self._body, b""
        if (status := self._parser.get_status_code()) >= 200:
            self._answer(status, body)
