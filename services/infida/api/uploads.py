"""Reading a request's body within the limits, and finding the image in it."""

import asyncio
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.types import Receive

from infida.node.exchange.errors import RequestError, client_gone
from infida.node.requests.admission import Request
from infida_base import clock
from infida_models.vision.formats import MAX_BYTES, ImageError, sniff

if TYPE_CHECKING:
    from python_multipart.multipart import MultipartCallbacks

Headers = Mapping[bytes, bytes]

UPLOAD_SECONDS = 60.0
MAX_BODY_BYTES = MAX_BYTES + (64 << 10)
"""This has room for an image at the limit, and for the form around it."""
_STALL_SECONDS = 10.0
_MAX_PARTS = 32
_PARSE_INLINE_BYTES = 256 << 10


def seconds_for_next_part(started: float, now: float) -> float:
    """Return how long an unfinished request may now stay silent before it times out."""
    return min(_STALL_SECONDS, started + UPLOAD_SECONDS - now)


def upload_timeout() -> RequestError:
    return RequestError(408, "the upload stalled or took too long; send it again")


async def next_part(receive: Receive, started: float) -> tuple[bytes, bool]:
    """Return the next bytes of a body, and whether more follow.

    Raise RequestError if the upload stalls or the client hangs up.
    """
    try:
        async with asyncio.timeout(seconds_for_next_part(started, clock.now())):
            message = await receive()
    except TimeoutError:
        raise upload_timeout() from None
    if (chunk := message.get("body")) is None:
        raise client_gone()
    return chunk, bool(message.get("more_body"))


class Part(NamedTuple):
    name: str
    is_file: bool
    content: bytes


class Upload:
    """Holds the body of an admitted request. The body is read once, when it is first needed."""

    def __init__(self, request: Request, headers: Headers, receive: Receive) -> None:
        self.request, self.headers, self._receive = request, headers, receive
        self._body: bytes | None = None
        self._form: list[Part] | None = None

    async def body(self, limit: int = MAX_BODY_BYTES) -> bytes:
        """Return the whole body. A body over `limit` is refused as soon as its size is known."""
        chunks, announced = [], int(self.headers.get(b"content-length", 0))
        while self._body is None:
            if announced > limit:
                raise _too_large(limit)
            chunk, more = await next_part(self._receive, self.request.started)
            chunks.append(chunk)
            self.request.hold(len(chunk))
            if self.request.held_bytes > limit:
                raise _too_large(limit)
            if not more:
                self._body = b"".join(chunks)
        return self._body

    async def form(self) -> list[Part]:
        """Return the parts of a multipart form. Any other body has no parts."""
        if self._form is None:
            if not _is_form(body := await self.body()):
                self._form = []
            elif len(body) > _PARSE_INLINE_BYTES:
                self._form = await asyncio.to_thread(_parse_form, body)
            else:
                self._form = _parse_form(body)
        return self._form

    async def field(self, name: str) -> bytes:
        form = await self.form()
        return {part.name: part.content for part in form if not part.is_file}.get(name, b"")

    async def image(self) -> bytes:
        body = await self.body()
        return image_in_form(await self.form()) if _is_form(body) else checked_image(body)


def image_in_body(body: bytes) -> bytes:
    """Return the image in a complete body.

    Unlike `Upload.image`, this always parses a form on the event loop.
    """
    return image_in_form(_parse_form(body)) if _is_form(body) else checked_image(body)


def checked_image(body: bytes) -> bytes:
    """Refuse a body that is clearly no image here, so that it is not forwarded."""
    try:
        sniff(body)
    except ImageError as error:
        raise RequestError(error.status, str(error)) from error
    return body


def _too_large(limit: int) -> RequestError:
    return RequestError(413, f"the body is over the limit of {limit >> 20} MB; send a smaller one")


def _is_form(body: bytes) -> bool:
    # Clients often send a wrong content type. No image format starts with these bytes.
    return body.startswith((b"--", b"\r\n--"))


def image_in_form(form: list[Part]) -> bytes:
    files = [part for part in form if part.is_file]
    files = files or [part for part in form if part.name in ("image", "file")]
    if len(files) != 1:
        raise RequestError(400, f"the form holds {len(files)} files; send one image a request")
    return checked_image(files[0].content)


def _parse_form(body: bytes) -> list[Part]:
    boundary = body[:256].lstrip(b"\r\n").partition(b"\r\n")[0][2:]
    parts: list[Part] = []
    head, chunks = bytearray(), list[bytes]()

    def end_part() -> None:
        if len(parts) == _MAX_PARTS:
            raise RequestError(400, f"the form has over {_MAX_PARTS} parts; send one image")
        lines = bytes(head).split(b"\n")
        disposition = next((x for x in lines if x.lower().startswith(b"form-data")), b"")
        _, options = parse_options_header(disposition)
        name = options.get(b"name", b"").decode(errors="replace")
        parts.append(Part(name, b"filename" in options, b"".join(chunks)))
        head.clear()
        chunks.clear()

    callbacks: MultipartCallbacks = {
        "on_header_value": lambda data, start, end: head.extend(data[start:end]),
        "on_header_end": lambda: head.extend(b"\n"),
        "on_part_data": lambda data, start, end: chunks.append(bytes(data[start:end])),
        "on_part_end": end_part,
    }
    try:
        MultipartParser(boundary, callbacks).write(body)
    except (FormParserError, ValueError) as error:
        raise RequestError(400, f"the multipart form is broken: {error}") from error
    return parts
