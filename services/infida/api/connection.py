"""uvicorn's HTTP connection, with the limits that it lacks on a request's head."""

import asyncio
from time import monotonic

import orjson
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from infida.api.uploads import UPLOAD_SECONDS
from infida.node.admission import STALL_SECONDS

MAX_HEAD_BYTES = 64 << 10
IDLE_SECONDS = 75


class Connection(HttpToolsProtocol):
    """`close_if_overdue` does the timing for all connections, in place of a timer a request."""

    _overdue_at = 0.0
    _head_bytes = 0
    _in_head = True

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._overdue_at = monotonic() + IDLE_SECONDS

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self._in_head:
            if not self._head_bytes:
                self._overdue_at = monotonic() + STALL_SECONDS
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES:
                self._refuse(431, f"the request's headers are over {MAX_HEAD_BYTES >> 10} KB")

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._in_head, self._head_bytes = True, 0

    def on_headers_complete(self) -> None:
        self._in_head = False
        super().on_headers_complete()

    def on_response_complete(self) -> None:
        self.server_state.total_requests += 1
        if self.pipeline:
            super().on_response_complete()
        elif not self.transport.is_closing():
            self.flow.resume_reading()
        # After an early refusal the rest of the upload is discarded, but not for ever.
        self._overdue_at = monotonic() + (UPLOAD_SECONDS if self.cycle.more_body else IDLE_SECONDS)

    def send_400_response(self, msg: str) -> None:
        self._refuse(400, "the request is not valid HTTP/1.1; check http:// against https://")

    def close_if_overdue(self, now: float) -> None:
        if now < self._overdue_at or (self.cycle and not self.cycle.response_complete):
            return
        if self._in_head and self._head_bytes and not self.transport.is_closing():
            self._refuse(408, "the request's headers stalled; send it again")
        else:
            self.transport.abort()

    def _refuse(self, status: int, message: str) -> None:
        if self.transport.is_closing():
            return
        body = orjson.dumps({"error": message})
        head = b"content-type: application/json\r\nconnection: close\r\ncontent-length: %d\r\n\r\n"
        self.transport.write(STATUS_LINE[status] + head % len(body) + body)
        self.transport.close()
