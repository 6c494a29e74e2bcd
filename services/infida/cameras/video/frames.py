"""A decoded frame, and its upright pixels at any size."""

import math
from dataclasses import dataclass
from functools import cached_property

import av
import cv2
import numpy as np
from av.video.reformatter import ColorRange, VideoReformatter

from infida.cameras.scene.shapes import WHOLE_FRAME, Box
from infida_models.vision.decoding import Pixels, Turn
from infida_models.vision.framing import Size
from infida_models.vision.video import turn_of

# These are FFmpeg's numbers for colour spaces. Its scaler accepts only `_CONVERTIBLE_COLOURS`.
_CONVERTIBLE_COLOURS = (0, 1, 2, 4, 5, 6, 7, 9)
_BT709 = 1
_UNSPECIFIED = 2
_YCGCO = 8


@dataclass(frozen=True)
class Frame:
    picture: av.VideoFrame
    number: int
    """The frame's position among all frames of the source, counted from 0."""
    time_s: float
    """The time since the start of a file, or since watching of a live source began."""
    received: float
    """The time when the frame was received, on the monotonic clock."""
    live: bool
    pixel_ratio: float = 1.0
    """A stored pixel's width divided by its height, as the video states it."""
    aspect_ratio: float | None = None
    """The upright picture's width divided by its height, if the user has set it."""
    is_last: bool = False
    rotate: int = 0
    """These degrees clockwise come after the turn that the video states."""

    @cached_property
    def turn(self) -> Turn:
        turn = turn_of(self.picture)
        for _ in range(self.rotate // 90):
            turn = Turn(not turn.sideways, turn.flip_columns, not turn.flip_rows)
        return turn

    @property
    def size(self) -> Size:
        """The upright size in the source's own pixels. Boxes are given in these pixels."""
        width, height = self.picture.width, self.picture.height
        return (height, width) if self.turn.sideways else (width, height)

    @property
    def shown_size(self) -> Size:
        """The upright size in square pixels, as a player shows it. No side is made shorter."""
        width, height = self.size
        stated = 1 / self.pixel_ratio if self.turn.sideways else self.pixel_ratio
        ratio = self.aspect_ratio * height / width if self.aspect_ratio else stated
        return round(width * max(ratio, 1)), round(height / min(ratio, 1))

    def shown_size_of(self, crop: Box) -> Size:
        width, height = self.shown_size
        left, top, right, bottom = crop
        return max(round(width * (right - left)), 1), max(round(height * (bottom - top)), 1)


class Scaler:
    """Scales frames. Keep one for each use, because a change of size costs more than scaling."""

    def __init__(self, format: str = "rgb24", interpolation: str = "BILINEAR") -> None:
        self._reformatter = VideoReformatter()
        self._format = format
        self._interpolation = interpolation

    def upright(self, frame: Frame, size: Size, crop: Box = WHOLE_FRAME) -> Pixels:
        """Return the part `crop` of the upright frame, scaled to `size`."""
        if crop == WHOLE_FRAME:
            return np.ascontiguousarray(self._upright(frame, size))
        # The frame is never enlarged as a whole: for a small crop it would be huge.
        width = min(round(size[0] / (crop[2] - crop[0])), frame.size[0])
        height = min(round(size[1] / (crop[3] - crop[1])), frame.size[1])
        left, top = int(crop[0] * width + 1e-6), int(crop[1] * height + 1e-6)
        right, bottom = (math.ceil(n - 1e-6) for n in (crop[2] * width, crop[3] * height))
        part = self._upright(frame, (width, height))[top:bottom, left:right]
        return np.asarray(cv2.resize(part, size), np.uint8)

    def _upright(self, frame: Frame, size: Size) -> Pixels:
        turn = frame.turn
        return turn.of(self._scaled(frame.picture, size[::-1] if turn.sideways else size))

    def _scaled(self, picture: av.VideoFrame, size: Size) -> Pixels:
        colours = picture.colorspace
        is_ycgco = colours == _YCGCO and self._format == "rgb24"
        # Before PyAV 18 the scaler also refuses some values of these two fields, although it does
        # not use them.
        picture.color_trc = picture.color_primaries = _UNSPECIFIED
        picture.colorspace = colours if colours in _CONVERTIBLE_COLOURS else _BT709
        try:
            scaled = self._reformatter.reformat(
                picture,
                *size,
                "yuv444p" if is_ycgco else self._format,
                interpolation=self._interpolation,
                dst_color_range=ColorRange.JPEG if is_ycgco else None,
                threads=1,
            )
        finally:
            picture.colorspace = colours
        pixels = np.asarray(scaled.to_ndarray(), np.uint8)
        return _rgb_from_ycgco(pixels) if is_ycgco else pixels


def _rgb_from_ycgco(planes: Pixels) -> Pixels:
    luma, green, orange = planes - np.array([0, 128, 128], np.int16)[:, None, None]
    channels = luma - green + orange, luma + green, luma - green - orange
    return np.asarray(np.dstack(channels).clip(0, 255), np.uint8)
