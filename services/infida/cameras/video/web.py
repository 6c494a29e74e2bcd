"""The bytes that a web address sends, and the JPEGs among them."""

import re
from collections.abc import Iterable, Iterator, Mapping

import av

OPEN_SECONDS = 15.0
STALL_SECONDS = 5.0
_JPEG_START = b"\xff\xd8\xff"
# In a JPEG, 0xFF before any other byte than these starts a marker.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")
_START_OF_IMAGE = 0xD8
_END_OF_IMAGE = 0xD9
_MOST_JPEG_BYTES = 64 << 20
_HEAD_BYTES = 2048


class Download:
    """The bytes from a web address. Reading may raise FFmpegError.

    FFmpeg does the download, because it supports cameras' logins and tolerates their faulty HTTP.
    """

    def __init__(
        self, url: str, options: Mapping[str, str], stall_seconds: float = STALL_SECONDS
    ) -> None:
        self._container = av.open(
            url,
            format="data",
            options={**options, "raw_packet_size": "65536"},
            timeout=(OPEN_SECONDS, stall_seconds),
        )
        self._pieces = (bytes(packet) for packet in self._container.demux() if packet.size)
        self._unread = b""
        self.size = max(self._container.size or 0, 0)
        """The length in bytes, or 0 if the server does not state it."""

    def head(self) -> bytes:
        """Return enough of the first bytes to tell the format. `read` still returns them later."""
        while len(self._unread) < _HEAD_BYTES and _JPEG_START not in self._unread:
            if not (piece := next(self._pieces, b"")):
                break
            self._unread += piece
        return self._unread

    def read(self, size: int) -> bytes:
        piece = self._unread or next(self._pieces, b"")
        self._unread = piece[size:]
        return piece[:size]

    def close(self) -> None:
        self._container.close()


def text_before_jpeg(head: bytes) -> bytes | None:
    """Return the boundary and the headers before the first JPEG, which may be empty.

    Return None if `head` has no JPEG, or has binary data before it.
    """
    before, start, _ = head.partition(_JPEG_START)
    return before if start and not re.search(rb"[\x00-\x08]", before) else None


def jpegs_in(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Yield each JPEG as soon as it is complete.

    Cameras get boundaries, types and lengths wrong, so only the JPEGs' own markers are read.
    Segments are stepped over by their length, because one may hold a small JPEG as a preview.
    """
    data = bytearray()
    position = 0
    for piece in pieces:
        data += piece
        while True:
            if not position:
                start = data.find(_JPEG_START)
                del data[: start if start >= 0 else -2]
                if start < 0:
                    break
                position = 2
            if (marker := _MARKER.search(data, position)) is None:
                position = max(position, len(data) - 1)
                break
            kind = data[marker.end() - 1]
            end = marker.end()
            if kind in (_START_OF_IMAGE, _END_OF_IMAGE):
                # Some cameras leave out the end marker.
                end = end if kind == _END_OF_IMAGE else marker.start()
                yield bytes(data[:end])
                del data[:end]
                position = 0
            elif end + 2 <= len(data):
                position = end + int.from_bytes(data[end : end + 2])
            else:
                break
        if len(data) > _MOST_JPEG_BYTES:
            data = bytearray()
            position = 0
    if position:
        yield bytes(data)
