"""Noticing a live source that keeps sending the very same picture.

A sensor's noise changes some pixel of a still scene, at the latest with the next key frame.
"""

import math
import zlib

from infida.cameras.video.frames import Frame, Scaler

_LOOK_SECONDS = 1.0


class Freezing:
    def __init__(self) -> None:
        self.same_since_s = 0.0
        self._checksum: int | None = None
        self._looked_at_s = -math.inf
        self._scaler = Scaler("gray")

    def is_frozen(self, frame: Frame, after_seconds: float) -> bool:
        if not frame.live:
            return False
        if frame.time_s >= self._looked_at_s + _LOOK_SECONDS:
            self._looked_at_s = frame.time_s
            checksum = zlib.crc32(self._scaler.upright(frame, frame.size).data)
            if checksum != self._checksum:
                self._checksum, self.same_since_s = checksum, frame.time_s
        return self._looked_at_s >= self.same_since_s + after_seconds
