"""Deciding whether a frame differs enough from the last inferred one to be inferred too."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from infida.cameras.scene.shapes import Box, Layout, Point
from infida_models.vision.decoding import Pixels
from infida_models.vision.framing import Size

LONGEST_SKIP_SECONDS = 3.0
_THUMBNAIL_PIXELS = 320 * 180
_CELL = 8
_SAMPLE_STEP = 37
# A pixel has changed if it differs by this many grey levels, and by more than the noise.
_LEAST_DIFFERENCE = 16
_NOISE_FACTOR = 6
# Outside the known objects, a large change is inferred at once. A few changed pixels may be a
# small new object, but more often are leaves or rain, so they are inferred less often.
_LARGE_SHARE = 0.025
_NEW_OBJECT_PIXELS = 20
_SMALL_CHANGE_SECONDS = 0.9
# A known object has moved if `_MOVED_SHARE` of its box has changed. At `_STIRRED_SHARE` it has
# moved only a little, and its box is still nearly right.
_MOVED_SHARE = 0.15
_STIRRED_SHARE = 0.04
_STIRRED_SECONDS = 0.4
# An object whose score is near the limit comes and goes with the slightest change. Such a change
# causes an inference only while less than `_MOST_INFERRED_SHARE` of the frames are inferred.
# `_MOST_SAVED` and `_MOST_OWED` limit how many inferences can be saved up or owed.
_SLIGHT_SHARE = 0.02
_MOST_INFERRED_SHARE = 0.4
_MOST_SAVED = 10
_MOST_OWED = 20
_BOX_MARGIN = 0.1
# A cell is restless if it has changed this often with no object in it, as the cell of a clock does.
# Small changes in a restless cell are ignored.
_RESTLESS_CHANGES = 2.5
_FORGETTING_SECONDS = 60.0


def thumbnail_size(size: Size) -> Size:
    scale = math.sqrt(_THUMBNAIL_PIXELS / (size[0] * size[1]))
    width, height = (max(1, round(side * scale / _CELL)) * _CELL for side in size)
    return width, height


@dataclass(frozen=True)
class Difference:
    """The difference between two thumbnails. Boxes are in shares of the whole frame."""

    pixels: Pixels
    """A pixel is 1 where the thumbnails differ, and 0 elsewhere."""
    crop: Box

    def within(self, box: Box, margin: float = _BOX_MARGIN) -> Pixels:
        left, top = _in_pixels(box[:2], self.crop, self.pixels)
        right, bottom = _in_pixels(box[2:], self.crop, self.pixels)
        across, down = margin * (right - left), margin * (bottom - top)
        x = min(max(0, int(left - across)), self.pixels.shape[1] - 1)
        y = min(max(0, int(top - down)), self.pixels.shape[0] - 1)
        return self.pixels[y : max(y, int(bottom + down)) + 1, x : max(x, int(right + across)) + 1]

    def share(self, box: Box, margin: float = _BOX_MARGIN) -> float:
        pixels = self.within(box, margin)
        return np.count_nonzero(pixels) / pixels.size

    def outside(self, boxes: Sequence[Box]) -> Pixels:
        outside = Difference(self.pixels.copy(), self.crop)
        for box in boxes:
            outside.within(box)[:] = 0
        return outside.pixels


class Changes:
    """Call `matter` for each frame, and then `inferred` if that frame was inferred.

    Thumbnails show the layout's crop. Boxes are in shares of the whole frame.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._reference = self._watched = self.previous = self.current = np.zeros((0, 0), np.uint8)
        self.since_inference = Difference(self.current, layout.crop)
        self._boxes: Sequence[Box] = ()
        self._doubtful: Sequence[Box] = ()
        self._spare_inferences = 0.0
        self._sample = np.zeros(0, np.intp)
        self._restlessness = np.zeros((0, 0))
        self._inferred_at = -math.inf

    def matter(self, thumbnail: Pixels, time_s: float) -> bool:
        """Return whether the frame should be inferred.

        `thumbnail` must be grey, and have the size that `thumbnail_size` gives.
        """
        self.previous = self.current
        self.current = np.asarray(cv2.blur(thumbnail, (3, 3)), np.uint8)
        if self.current.shape != self.previous.shape:
            self._reference = self.previous = self.current
            self._watched = self._not_ignored()
            self._inferred_at = -math.inf
            # The light and the noise are judged by these pixels.
            self._sample = np.flatnonzero(self._watched)[::_SAMPLE_STEP]
            self._restlessness = _by_cell(np.zeros_like(thumbnail))
        changed = self.since_inference = self.since(self._reference)
        self._spare_inferences = min(self._spare_inferences + _MOST_INFERRED_SHARE, _MOST_SAVED)
        waited = time_s - self._inferred_at + 1e-6
        return (
            waited >= LONGEST_SKIP_SECONDS
            or (cv2.countNonZero(changed.pixels) > 0 and self._is_motion(changed, waited))
            or (self._spare_inferences >= 1 and self._may_tip_a_score())
        )

    def _is_motion(self, changed: Difference, waited: float) -> bool:
        enough = _STIRRED_SHARE if waited >= _STIRRED_SECONDS else _MOVED_SHARE
        if any(changed.share(box) > enough for box in self._boxes):
            return True
        elsewhere = _by_cell(changed.outside(self._boxes))
        if elsewhere.sum() > _LARGE_SHARE * changed.pixels.size:
            return True
        calm = elsewhere[self._restlessness < _RESTLESS_CHANGES]
        return bool(calm.sum() >= _NEW_OBJECT_PIXELS and waited >= _SMALL_CHANGE_SECONDS)

    def _may_tip_a_score(self) -> bool:
        if not self._doubtful:
            return False
        differs = np.greater(cv2.absdiff(self.current, self._reference), 1).view(np.uint8)
        slight = Difference(differs & self._watched, self._layout.crop)
        return any(slight.share(box) > _SLIGHT_SHARE for box in self._doubtful)

    def inferred(self, time_s: float, boxes: Sequence[Box], doubtful: Sequence[Box] = ()) -> None:
        """Record that the current frame was inferred.

        `boxes` are the boxes that were found. `doubtful` are those with a score near the limit.
        """
        self._spare_inferences = max(self._spare_inferences - 1, -_MOST_OWED)
        self._doubtful = doubtful
        in_vain = _by_cell(self.since_inference.outside([*self._boxes, *boxes])) > 0
        # Mark the cells to the left and right too: a clock's next digit also changes, but less
        # often.
        beside = cv2.dilate(in_vain.astype(np.uint8), np.ones((1, 3), np.uint8))
        kept = math.exp(min(0, self._inferred_at - time_s) / _FORGETTING_SECONDS)
        self._restlessness = np.minimum(self._restlessness * kept + beside, 2 * _RESTLESS_CHANGES)
        self._reference = self.current
        self._boxes = boxes
        self._inferred_at = time_s

    def since(self, earlier: Pixels) -> Difference:
        """Return where the current frame differs from `earlier`.

        Differences that a change of light or the sensor's noise explains are left out.
        """
        now, before = (each.take(self._sample) + np.float32(8) for each in (self.current, earlier))
        if not now.size:
            return Difference(np.zeros_like(earlier), self._layout.crop)
        gain = min(max(_median(now / before), 0.7), 1.4)
        noise = _median(np.abs(now - gain * before))
        relit = cv2.addWeighted(earlier, gain, earlier, 0, 8 * (gain - 1))
        least = min(max(_LEAST_DIFFERENCE, _NOISE_FACTOR * noise), 3 * _LEAST_DIFFERENCE)
        differs = np.greater(cv2.absdiff(self.current, relit), int(least)).view(np.uint8)
        return Difference(differs & self._watched, self._layout.crop)

    def _not_ignored(self) -> Pixels:
        ignored = np.zeros_like(self.current)
        for polygon in self._layout.ignore:
            corners = np.array([_in_pixels(p, self._layout.crop, ignored) for p in polygon])
            cv2.fillPoly(ignored, [corners.round().astype(np.int32)], (1,))
        # The blur spreads a change by one pixel.
        return 1 - np.asarray(cv2.dilate(ignored, np.ones((3, 3), np.uint8)), np.uint8)


def _in_pixels(point: Point, crop: Box, thumbnail: Pixels) -> Point:
    height, width = thumbnail.shape
    left, top, right, bottom = crop
    return (point[0] - left) / (right - left) * width, (point[1] - top) / (bottom - top) * height


def _median(values: NDArray[np.floating]) -> float:
    """Return the median. NumPy's own function takes several times as long on so few values."""
    return float(np.partition(values, values.size // 2)[values.size // 2])


def _by_cell(changed: Pixels) -> NDArray[np.float64]:
    sums = cv2.integral(changed)[::_CELL, ::_CELL].astype(np.float64)
    return np.diff(np.diff(sums, axis=0), axis=1)
