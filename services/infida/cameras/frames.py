"""A decoded frame, and its upright pixels at any size."""

import struct
from dataclasses import dataclass
from functools import cached_property

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer
from av.video.reformatter import VideoReformatter

from infida_models.vision.decoding import Pixels, Size, Turn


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

    @cached_property
    def turn(self) -> Turn:
        """Phones store a video sideways or mirrored, with the matrix that makes it upright."""
        # The picture's own `side_data` makes a cycle, which keeps its pixels until a collection.
        matrix = SideDataContainer(self.picture).get("DISPLAYMATRIX")  # type: ignore[call-arg]
        a, b, c, d = struct.unpack_from("=2i4x2i", bytes(matrix)) if matrix else (1, 0, 0, 1)
        return Turn(True, b < 0, c < 0) if abs(b) > abs(a) else Turn(False, d < 0, a < 0)

    @property
    def size(self) -> Size:
        width, height = self.picture.width, self.picture.height
        return (height, width) if self.turn.sideways else (width, height)


class Scaler:
    """Keep one for each use: setting one up for another size costs more than the scaling."""

    def __init__(self, format: str = "rgb24", interpolation: str = "BILINEAR") -> None:
        self._reformatter, self._format = VideoReformatter(), format
        self._interpolation = interpolation

    def upright(self, frame: Frame, size: Size) -> Pixels:
        width, height = size[::-1] if frame.turn.sideways else size
        scaled = self._reformatter.reformat(
            frame.picture, width, height, self._format, interpolation=self._interpolation, threads=1
        )
        return np.ascontiguousarray(frame.turn.of(np.asarray(scaled.to_ndarray(), np.uint8)))
