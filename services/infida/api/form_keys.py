"""Finding the API key in an upload, where DeepStack's clients send it as a field of the form.

Until its key has come, such an upload is not admitted, so it takes nothing that admitted requests
need. Its bytes wait here. When they are too many, the oldest uploads make room for the newest.
"""

import re
from dataclasses import dataclass, field

from starlette.types import Message, Receive

from infida.api.uploads import next_part
from infida.node.exchange.errors import RequestError, unavailable
from infida_base import clock

MAX_BYTES_BEFORE_KEY = 8 << 20
MAX_WAITING_BYTES = 128 << 20

# A form parser would let a stranger use much CPU. This may find a key that is no field of a valid
# form, which is harmless: the sender knows the key.
_NAME = re.compile(rb"""name=["']?api_key\b""")
_NAME_BYTES = len(b'name="api_key"')
_VALUE = re.compile(rb"\r\n\r\n([^\r\n]*+)\r\n")
_FIELD_BYTES = 4096


@dataclass(eq=False)
class _Waiting:
    body: bytearray = field(default_factory=bytearray)
    name_at: int | None = None
    dropped: bool = False

    def add(self, chunk: bytes) -> bytes | None:
        """Add a chunk of the body. Return the key once all of it has arrived, and None before."""
        start = max(0, len(self.body) - _NAME_BYTES)
        self.body += chunk
        if self.name_at is None:
            if (name := _NAME.search(self.body, start)) is None:
                return None
            self.name_at = name.start()
        value = _VALUE.search(self.body, self.name_at, self.name_at + _FIELD_BYTES)
        return value and bytes(value[1])


class FormKeys:
    def __init__(self) -> None:
        self._oldest_first: dict[_Waiting, None] = {}
        self._bytes = 0

    async def read(self, receive: Receive) -> tuple[bytes, Receive]:
        """Return the form's key, and a `receive` that gives the body again from its start.

        The key is empty if the form has none.
        """
        upload, started = _Waiting(), clock.now()
        try:
            while True:
                chunk, more = await next_part(receive, started)
                key = self._hold(upload, chunk)
                if key is not None or not more:
                    return key or b"", _replaying(bytes(upload.body), more, receive)
                if len(upload.body) > MAX_BYTES_BEFORE_KEY:
                    raise RequestError(
                        413,
                        f"the form has no api_key in its first {MAX_BYTES_BEFORE_KEY >> 20} MB; "
                        "put that field before the image",
                    )
        finally:
            self._drop(upload)

    def _hold(self, upload: _Waiting, chunk: bytes) -> bytes | None:
        if upload.dropped:
            raise unavailable("too many uploads have yet to show their key")
        self._oldest_first[upload] = None
        self._bytes += len(chunk)
        key = upload.add(chunk)
        while self._bytes > MAX_WAITING_BYTES:
            self._drop(next(other for other in self._oldest_first if other is not upload))
        return key

    def _drop(self, upload: _Waiting) -> None:
        self._oldest_first.pop(upload, None)
        self._bytes -= len(upload.body)
        upload.body, upload.dropped = bytearray(), True


def _replaying(body: bytes, more: bool, receive: Receive) -> Receive:
    first: list[Message] = [{"type": "http.request", "body": body, "more_body": more}]

    async def receive_from_start() -> Message:
        return first.pop() if first else await receive()

    return receive_from_start
