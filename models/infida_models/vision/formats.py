"""Recognising image formats by their first bytes, and the limits on an image.

An entry node checks this before it forwards a body, so this module imports no decoder.
"""

import re
import struct
from pathlib import Path

MAX_BYTES = 64 * 2**20
MAX_PIXELS = 80_000_000
MAX_SIDE = 65_535
JPEG_START = b"\xff\xd8\xff"

_JPEG_SEGMENT = struct.Struct(">HHxHH")
_JPEG_FRAME_MARKERS = (0xFFC0, 0xFFC1, 0xFFC2)
_MOST_JPEG_SEGMENTS = 32
_VIDEO_SUFFIXES = (
    ".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".mpg", ".mpeg", ".ts", ".mts", ".flv",
    ".3gp", ".h264", ".h265", ".mjpeg",
)  # fmt: skip
_READ = "send JPEG, PNG, WebP, AVIF, HEIC, BMP, TIFF or GIF"


def _any_of(patterns: dict[str, bytes]) -> tuple[re.Pattern[bytes], list[str]]:
    joined = b"|".join(b"(" + pattern + b")" for pattern in patterns.values())
    return re.compile(joined, re.DOTALL), list(patterns)


_READABLE = _any_of(
    {
        "JPEG": JPEG_START,
        "PNG": rb"\x89PNG\r\n\x1a\n",
        "WEBP": rb"RIFF....WEBP",
        "BMP": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
        "TIFF": rb"II[*+]\0(?!....CR\x02)|MM\0[*+]",
        "GIF": rb"GIF8[79]a",
        "AVIF": rb"....ftyp(?:avi[fs]|m[is]f1.{4,16}avif)",
        "HEIC": rb"....ftyp(?:he[iv][cxms]|m[is]f1)",
    }
)
_UNREADABLE = _any_of(
    {
        "camera RAW": rb"....ftypcrx |II\*\0....CR|FUJIFILMCCD-RAW|IIR[OS]|IIU\0",
        "video": rb"....ftyp|\x1a\x45\xdf\xa3|RIFF....AVI ",
        "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
        "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
        "PDF": rb"%PDF-",
        "PostScript": rb"%!PS",
        "SVG": rb"(?:\xef\xbb\xbf)?\s{0,64}(?:<\?xml.{0,400})?<svg",
        "Photoshop": rb"8BPS",
        "ICO": rb"\0\0\x01\0[^\0]\0",
        "Netpbm": rb"P[1-7]\s+[#\dW]",
        "OpenEXR": rb"v/1\x01",
        "QOI": rb"qoif",
        "DICOM": rb".{128}DICM",
    }
)
_MISTAKEN = _any_of(
    {
        "base64 text": rb"\"?(?:/9j/|iVBORw0K|data:image/)",
        "a URL": rb"https?://",
        "JSON": rb"\s{0,64}[{\[]\s{0,64}[\"{]",
        "a web page": rb"\s{0,64}<(?i:!doctype|html)",
    }
)


class ImageError(Exception):
    """The body cannot be used as an image. `status` is the HTTP status that says why."""

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


def sniff(body: bytes) -> str:
    """Return the format of `body`, such as JPEG. Raise ImageError if we do not read that format."""
    if len(body) > MAX_BYTES:
        raise ImageError(f"the image is over the limit of {MAX_BYTES >> 20} MB; shrink it", 413)
    if name := _match(_READABLE, body):
        return name
    if name := _match(_UNREADABLE, body):
        raise ImageError(f"{name} files are not read; {_READ}", 415)
    if name := _match(_MISTAKEN, body):
        raise ImageError(f"the body is {name}, not an image; send the image file's own bytes")
    raise ImageError(f"the body is {'not an image' if body else 'empty'}; {_READ}")


def is_video(path: Path) -> bool:
    return path.suffix.lower() in _VIDEO_SUFFIXES and path.is_file()


def stored_size(body: bytes) -> tuple[int, int] | None:
    """Return the width and the height from a JPEG's or a PNG's header, or else None.

    This is quick enough for routing. It ignores the image's orientation, and checks nothing.
    """
    width = height = 0
    if body.startswith(JPEG_START):
        at = 2
        for _ in range(_MOST_JPEG_SEGMENTS):
            if len(header := body[at : at + _JPEG_SEGMENT.size]) < _JPEG_SEGMENT.size:
                break
            marker, length, rows, columns = _JPEG_SEGMENT.unpack(header)
            if marker in _JPEG_FRAME_MARKERS:
                width, height = columns, rows
                break
            at += 2 + length
    elif body[12:16] == b"IHDR":
        width, height = int.from_bytes(body[16:20]), int.from_bytes(body[20:24])
    return (width, height) if width and height else None


def check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS or max(width, height) > MAX_SIDE:
        raise ImageError(
            f"the image has {width}×{height} pixels, over the limit of {MAX_PIXELS // 10**6} "
            f"megapixels and {MAX_SIDE} a side; shrink it",
            413,
        )


def _match(table: tuple[re.Pattern[bytes], list[str]], body: bytes) -> str | None:
    pattern, names = table
    match = pattern.match(body)
    return names[match.lastindex - 1] if match and match.lastindex else None
