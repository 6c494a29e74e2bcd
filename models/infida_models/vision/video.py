"""Picking frames from a video file. This needs PyAV, which a node never imports."""

import contextlib
import struct
from bisect import bisect_right
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import InputContainer
from av.sidedata.sidedata import SideDataContainer
from av.stream import Disposition
from PIL import Image

from infida_base.errors import InputError
from infida_models.vision.decoding import Turn

# Before version 19, PyAV refuses a file whose title is not UTF-8, unless it is told not to.
ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
)
# FFmpeg can render a text file as a video.
_TEXT_CODECS = ("ansi", "bintext", "xbin", "idf")


class Picked(NamedTuple):
    number: int
    """This is the frame's position in the video, counted from 0."""
    picture: av.VideoFrame
    pixel_ratio: float

    def upright(self) -> Image.Image:
        """Return the frame as a player shows it."""
        width, height, ratio = self.picture.width, self.picture.height, self.pixel_ratio
        shown = round(width * max(ratio, 1)), round(height / min(ratio, 1))
        pixels = self.picture.to_ndarray(width=shown[0], height=shown[1], format="rgb24")
        return Image.fromarray(turn_of(self.picture).of(np.asarray(pixels, np.uint8)))

    @property
    def size(self) -> tuple[int, int]:
        """Return the upright size in the video's own pixels."""
        width, height = self.picture.width, self.picture.height
        return (height, width) if turn_of(self.picture).sideways else (width, height)


def turn_of(picture: av.VideoFrame) -> Turn:
    """Return the turn that makes the picture upright.

    Phones store a video sideways or mirrored, together with a matrix that corrects it.
    """
    # The picture's own `side_data` makes a reference cycle, which would keep the pixels in
    # memory until the next garbage collection.
    matrix = SideDataContainer(picture).get("DISPLAYMATRIX")  # type: ignore[call-arg]
    a, b, c, d = struct.unpack_from("=2i4x2i", bytes(matrix)) if matrix else (1, 0, 0, 1)
    return Turn(True, b < 0, c < 0) if abs(b) > abs(a) else Turn(False, d < 0, a < 0)


def shows_video(stream: av.VideoStream) -> bool:
    codec = stream.codec_context
    is_cover = stream.disposition & Disposition.attached_pic
    return codec is not None and codec.name not in _TEXT_CODECS and not is_cover


def believable_ratio(ratio: Any) -> float:
    """Return a pixel's width divided by its height, or 1 if the video states none that can be."""
    return float(ratio) if ratio and 1 / 4 <= float(ratio) <= 4 else 1.0


def evenly_spaced(path: Path, count: int) -> Iterator[Picked]:
    """Yield up to `count` frames from all over the video. Raise InputError if it has none.

    Only the frames from the key frame before each are decoded, so a long video is quick too.
    """
    with _opened(path) as (container, stream):
        is_key = [packet.is_keyframe for packet in container.demux(stream) if packet.size]
    starts = [0, *(number for number, key in enumerate(is_key) if key)]
    wanted = sorted({int((n + 0.5) * len(is_key) / count) for n in range(count)})
    # For each key frame, this has the last frame after it that is wanted.
    ends = {starts[bisect_right(starts, number) - 1]: number for number in wanted}
    found = 0
    with _opened(path) as (container, stream):
        number = end = -1
        for position, packet in enumerate(p for p in container.demux(stream) if p.size):
            if position in ends:
                number, end = position, ends[position]
            if number > end or end < 0:
                continue
            is_last = position + 1 == len(is_key) or is_key[position + 1]
            for picture in _decoded(stream, packet, is_last):
                if number in wanted and number <= end:
                    found += 1
                    yield Picked(number, picture, _pixel_ratio(stream))
                number += 1
            if is_last or number > end:
                stream.codec_context.flush_buffers()
                end = -1
    if not found:
        raise InputError(f"{path}: none of its frames can be decoded")


def numbered(path: Path, numbers: Collection[int]) -> Iterator[Picked]:
    """Yield the frames with these numbers, as far as the video has them."""
    last = max(numbers)
    with _opened(path) as (container, stream):
        for number, picture in enumerate(container.decode(stream)):
            if number in numbers:
                yield Picked(number, picture, _pixel_ratio(stream))
            if number == last:
                return


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    try:
        # The prefix keeps a colon in the name from being read as a protocol.
        with av.open(f"file:{path}", **ANY_TAGS) as container:
            if (stream := next(filter(shows_video, container.streams.video), None)) is None:
                raise InputError(f"{path} holds no video that can be decoded")
            yield container, stream
    except av.FFmpegError as error:
        raise InputError(f"cannot read the video {path}: {error.strerror}") from error


def _decoded(
    stream: av.VideoStream, packet: "av.Packet[Any]", is_last: bool
) -> list[av.VideoFrame]:
    """A damaged frame is left out. After the last packet, the decoder gives what it still holds."""
    pictures = []
    for each in (packet, None) if is_last else (packet,):
        with contextlib.suppress(av.FFmpegError):
            pictures += stream.codec_context.decode(each)
    return pictures


def _pixel_ratio(stream: av.VideoStream) -> float:
    return believable_ratio(stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio)
