"""Deciding whether a frame differs enough from the last inferred one to be inferred too."""

import math
from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from infida_models.vision.decoding import Pixels, Size

Box = tuple[float, float, float, float]

LONGEST_SKIP_SECONDS = 3.0
_THUMBNAIL_PIXELS = 320 * 180
_CELL = 8
# A pixel has changed if it differs by this many grey levels, and by more than the noise.
_LEAST_DIFFERENCE = 16
_NOISE_FACTOR = 6
# Outside the known objects, a large change is inferred at once. A few changed pixels may be a
# small new object, but more often are leaves or rain, so they are inferred less often.
_LARGE_SHARE = 0.025
_NEW_OBJECT_PIXELS, _SMALL_CHANGE_SECONDS = 20, 0.9
# A known object has moved if this share of its box has changed.
_MOVED_SHARE = 0.04
_BOX_MARGIN = 0.1
# A cell that has changed this often with no object in it, such as a clock's, is restless. Small
# changes there are ignored.
_RESTLESS_CHANGES = 2.5
_FORGETTING_SECONDS = 60.0


def thumbnail_size(size: Size) -> Size:
    scale = math.sqrt(_THUMBNAIL_PIXELS / (size[0] * size[1]))
    width, height = (max(1, round(side * scale / _CELL)) * _CELL for side in size)
    return width, height


class Changes:
    """Call `matter` for each frame, and then `inferred` if that frame was inferred."""

    def __init__(self) -> None:
        self._reference = self._current = np.zeros((0, 0), np.uint8)
        self._changed = np.zeros((0, 0), np.uint8)
        self._boxes: Sequence[Box] = ()
        self._restlessness = np.zeros((0, 0))
        self._inferred_at = -math.inf

    def matter(self, thumbnail: Pixels, time_s: float) -> bool:
        """`thumbnail` is grey, and of `thumbnail_size`."""
        self._current = np.asarray(cv2.blur(thumbnail, (3, 3)), np.uint8)
        if self._current.shape != self._reference.shape:
            self._changed = np.zeros_like(thumbnail)
            self._restlessness = _by_cell(self._changed)
            return True
        changed = self._changed = self._changed_pixels()
        waited = time_s - self._inferred_at + 1e-6
        if waited >= LONGEST_SKIP_SECONDS:
            return True
        if any(self._within(box, changed).mean() > _MOVED_SHARE for box in self._boxes):
            return True
        elsewhere = _by_cell(self._outside(self._boxes, changed))
        if elsewhere.sum() > _LARGE_SHARE * changed.size:
            return True
        calm = elsewhere[self._restlessness < _RESTLESS_CHANGES]
        return bool(calm.sum() >= _NEW_OBJECT_PIXELS and waited >= _SMALL_CHANGE_SECONDS)

    def inferred(self, time_s: float, boxes: Sequence[Box]) -> None:
        """`boxes` are what was found, in shares of the frame."""
        in_vain = _by_cell(self._outside([*self._boxes, *boxes], self._changed)) > 0
        # The next digit of a clock changes too, only less often.
        beside = cv2.dilate(in_vain.astype(np.uint8), np.ones((1, 3), np.uint8))
        kept = math.exp(min(0, self._inferred_at - time_s) / _FORGETTING_SECONDS)
        self._restlessness = np.minimum(self._restlessness * kept + beside, 2 * _RESTLESS_CHANGES)
        self._reference, self._boxes, self._inferred_at = self._current, boxes, time_s

    def _changed_pixels(self) -> Pixels:
        """1 where a pixel differs by more than a change of light or the sensor's noise explains."""
        now, before = (each[::4, ::4] + np.float32(8) for each in (self._current, self._reference))
        gain = min(max(float(np.median(now / before)), 0.7), 1.4)
        noise = float(np.median(np.abs(now - gain * before)))
        relit = cv2.addWeighted(self._reference, gain, self._reference, 0, 8 * (gain - 1))
        least = min(max(_LEAST_DIFFERENCE, _NOISE_FACTOR * noise), 3 * _LEAST_DIFFERENCE)
        return np.greater(cv2.absdiff(self._current, relit), least).view(np.uint8)

    def _outside(self, boxes: Sequence[Box], changed: Pixels) -> Pixels:
        outside = changed.copy()
        for box in boxes:
            self._within(box, outside)[:] = 0
        return outside

    @staticmethod
    def _within(box: Box, pixels: Pixels) -> Pixels:
        height, width = pixels.shape
        left, top, right, bottom = box
        across, down = _BOX_MARGIN * (right - left), _BOX_MARGIN * (bottom - top)
        x = min(max(0, int((left - across) * width)), width - 1)
        y = min(max(0, int((top - down) * height)), height - 1)
        return pixels[y : int((bottom + down) * height) + 1, x : int((right + across) * width) + 1]


def _by_cell(changed: Pixels) -> NDArray[np.float64]:
    sums = cv2.integral(changed)[::_CELL, ::_CELL].astype(np.float64)
    return np.diff(np.diff(sums, axis=0), axis=1)
