"""A decoded frame, and its upright pixels at any size."""

from dataclasses import dataclass

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from infida_models.vision.decoding import Pixels, Size


@dataclass(frozen=True)
class Frame:
    picture: av.VideoFrame
    number: int
    """Among all the source's frames, from 0."""
    time_s: float
    """From the start of a file, or from the start of watching a live source."""
    received: float
    """On the monotonic clock."""
    live: bool

    @property
    def quarter_turns(self) -> int:
        """Phones store a video sideways, with the anticlockwise turn that makes it upright."""
        return round(self.picture.rotation / 90) % 4

    @property
    def size(self) -> Size:
        width, height = self.picture.width, self.picture.height
        return (height, width) if self.quarter_turns % 2 else (width, height)


class Scaler:
    """Keep one for each use: setting one up for another size costs more than the scaling."""

    def __init__(self, format: str = "rgb24", interpolation: str = "BILINEAR") -> None:
        self._reformatter, self._format = VideoReformatter(), format
        self._interpolation = interpolation

    def upright(self, frame: Frame, size: Size) -> Pixels:
        turns = frame.quarter_turns
        width, height = size[::-1] if turns % 2 else size
        scaled = self._reformatter.reformat(
            frame.picture, width, height, self._format, interpolation=self._interpolation, threads=1
        )
        return np.ascontiguousarray(np.rot90(scaled.to_ndarray(), turns), np.uint8)
