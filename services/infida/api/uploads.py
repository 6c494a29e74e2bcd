"""Getting an image out of a request: raw, chunked or in a form, whatever its content type says."""

import asyncio
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.types import Receive

from infida.api.access import Headers
from infida.node.admission import STALL_SECONDS, TaskTicket
from infida.node.errors import RequestError, client_gone
from infida_models.limits import JPEG_START, MAX_BYTES, ImageError, sniff

if TYPE_CHECKING:
    from python_multipart.multipart import MultipartCallbacks

UPLOAD_SECONDS = 60.0
MAX_BODY_BYTES = MAX_BYTES + (64 << 10)
"""An image at the limit, and the form around it."""
_MAX_PARTS = 32
_PARSE_INLINE_BYTES = 256 << 10


async def read_body(
    ticket: TaskTicket, headers: Headers, receive: Receive, limit: int = MAX_BODY_BYTES
) -> bytes:
    """The whole body. One that is too large is refused as soon as that is known."""
    if int(headers.get(b"content-length", 0)) > limit:
        raise _too_large(limit)
    chunks = []
    while True:
        message = await receive()
        if (chunk := message.get("body")) is None:
            raise client_gone()
        chunks.append(chunk)
        ticket.hold(len(chunk))
        if ticket.held_bytes > limit:
            raise _too_large(limit)
        if not message.get("more_body"):
            ticket.until_gone = receive
            return b"".join(chunks)
        ticket.deadline = min(monotonic() + STALL_SECONDS, ticket.started + UPLOAD_SECONDS)


def _too_large(limit: int) -> RequestError:
    return RequestError(413, f"the body is over the limit of {limit >> 20} MB; send a smaller one")


def checked_image(body: bytes) -> bytes:
    """Refuse here what is plainly no image, rather than carry it up the path."""
    try:
        sniff(body)
    except ImageError as error:
        raise RequestError(error.status, str(error)) from error
    return body


def is_form(body: bytes) -> bool:
    # No image starts so, which is safer to go by than the content type.
    return body.startswith((b"--", b"\r\n--"))


class Part(NamedTuple):
    name: str
    is_file: bool
    content: bytes


async def read_form(body: bytes) -> list[Part]:
    if len(body) > _PARSE_INLINE_BYTES:
        return await asyncio.to_thread(_parse_form, body)
    return _parse_form(body)


def image_in(form: list[Part]) -> bytes:
    files = [part for part in form if part.is_file]
    files = files or [part for part in form if part.name in ("image", "file")]
    if len(files) != 1:
        raise RequestError(400, f"the form holds {len(files)} files; send one image a request")
    return checked_image(files[0].content)


def image_in_small_body(body: bytes) -> bytes:
    """For a body that is small enough to parse on the event loop."""
    if body[:3] == JPEG_START:  # Nearly all are, and this is quicker than the two checks below.
        return body
    return image_in(_parse_form(body)) if is_form(body) else checked_image(body)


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
