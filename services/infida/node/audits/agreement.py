"""How well a form agrees with the reference: its AP, with the reference's sure boxes as truth.

A frame is kept only as counts, so nothing of the image remains.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from infida_base import chance
from infida_models.vision.merging import SAME_OBJECT
from infida_models.vision.results import Detection, Prediction

SURE, DOUBTED = 0.5, 0.25
BANDS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05, 0.03, 0.02, 0.01, 0.005)
"""Boxes are counted in bands of scores. These are the bands' lowest scores."""
MIN_SCORE = BANDS[-1]
# Release 0.2.0 had only the bands that begin at these scores.
_EARLIER_BANDS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05)
_EMULATED_OBJECTS = 3
_MARGIN_ERRORS = 2.0

Counts = tuple[int, ...]
"""These are the counts of one frame.

First comes the number of sure objects. Then come the right boxes in each band of scores, and then
the wrong ones, both with the best band first.
"""


class Agreement(NamedTuple):
    percent: float
    spread: float
    """This is the standard error of `percent`, found by leaving out each frame in turn."""
    frames: int

    @property
    def error(self) -> float:
        """Return the spread plus a margin for the number of frames.

        Frames that all agree have no spread, but the next one may still differ.
        """
        return float(np.hypot(self.spread, 100 / self.frames))

    @property
    def margin(self) -> float:
        """Return the margin of error, within which the truth lies 19 times in 20."""
        return _MARGIN_ERRORS * self.error


def checked(counts: Counts) -> Counts:
    """Return saved counts, or raise ValueError if they cannot be a frame's."""
    if len(counts) not in (1 + 2 * len(BANDS), 1 + 2 * len(_EARLIER_BANDS)):
        raise ValueError("a frame has the wrong number of counts")
    if not counts[0] or sum(counts[1 : 1 + len(counts) // 2]) > counts[0]:
        raise ValueError("a frame has more right boxes than objects")
    return counts


@lru_cache(maxsize=64)
def nearest_band(score: float) -> float:
    return min(BANDS, key=lambda least: abs(least - score))


def is_sure_of_something(found: Prediction) -> bool:
    return any(best.score >= SURE for best in (*found.detections[:1], *(found.classes or ())[:1]))


def compare(large: Prediction, other: Prediction) -> Counts:
    """Return the counts of one frame.

    `large` must be sure of something. The two models may have seen the image at different sizes.
    """
    if large.classes:
        labels = [best.label for best in (other.classes or [])[:1]]
        return _found(1, labels.count(large.classes[0].label))
    truths, boxes = large.detections, other.scaled_to(large.image).detections
    sure = sum(box.score >= SURE for box in truths)
    counts = [*_found(sure, 0)]
    overlaps = _overlaps(boxes, truths)
    for box, row in zip(boxes, overlaps, strict=True):
        band = sum(box.score < least for least in BANDS[:-1])
        best = row[:sure].argmax()
        if row[best] >= SAME_OBJECT:
            counts[1 + band] += 1
        # An object that the reference doubts counts neither for the form nor against it.
        elif row[best := row.argmax()] < SAME_OBJECT:
            counts[1 + len(BANDS) + band] += 1
            continue
        overlaps[:, best] = 0
    return tuple(counts)


def luck() -> list[float]:
    """Return how hard each object of an emulated frame is to find, from 0 to 1."""
    return [chance.draw() for _ in range(_EMULATED_OBJECTS)]


def drawn(share: float, draws: Sequence[float] = ()) -> Counts:
    """Return random counts for an emulated form that finds this share of the objects."""
    return _found(_EMULATED_OBJECTS, sum(draw < share for draw in draws or luck()))


def agreement(frames: Sequence[Counts], min_score: float = MIN_SCORE) -> Agreement:
    """Return the AP of the boxes from `min_score` on, and its standard error.

    This needs at least two frames.
    """
    return _with_spread(_percents(frames, min_score))


def lead(frames: Sequence[Counts], others: Sequence[Counts], min_score: float) -> Agreement:
    """Return by how much the first form agrees more than the second, on the same frames."""
    return _with_spread(_percents(frames, min_score) - _percents(others, min_score))


def pooled(agreements: Iterable[Agreement]) -> Agreement | None:
    """Return the mean of several sources' agreements, weighted by their frames."""
    known = [*agreements]
    if not (frames := sum(each.frames for each in known)):
        return None
    percent = sum(each.percent * each.frames for each in known) / frames
    spread = math.hypot(*(each.spread * each.frames for each in known)) / frames
    return Agreement(percent, spread, frames)


def _percents(frames: Sequence[Counts], min_score: float) -> np.ndarray:
    """Return the AP of all frames, and then that without each frame in turn."""
    counts = np.array([*map(_in_all_bands, frames)], dtype=float)
    total = counts.sum(axis=0)
    return _percent(np.vstack([total, total - counts]), 1 + BANDS.index(nearest_band(min_score)))


def _in_all_bands(counts: Counts) -> Counts:
    if len(counts) == 1 + 2 * len(BANDS):
        return counts
    halves = counts[1 : 1 + len(_EARLIER_BANDS)], counts[1 + len(_EARLIER_BANDS) :]
    by_band = [dict(zip(_EARLIER_BANDS, half, strict=True)) for half in halves]
    return (counts[0], *(half.get(least, 0) for half in by_band for least in BANDS))


def _with_spread(percents: np.ndarray) -> Agreement:
    whole, *without_one = percents.tolist()
    frames = len(without_one)
    return Agreement(whole, float(np.std(without_one) * np.sqrt(frames - 1)), frames)


def _percent(counts: np.ndarray, bands: int) -> np.ndarray:
    right, wrong = (half[:, :bands] for half in np.hsplit(counts[:, 1:], 2))
    precision = right.cumsum(axis=1) / np.maximum((right + wrong).cumsum(axis=1), 1)
    best_from_here = np.maximum.accumulate(precision[:, ::-1], axis=1)[:, ::-1]
    percent: np.ndarray = 100 * (right * best_from_here).sum(axis=1) / counts[:, 0]
    return percent


def _found(objects: int, right: int) -> Counts:
    return (objects, right) + (0,) * (2 * len(BANDS) - 1)


def _overlaps(boxes: Sequence[Detection], truths: Sequence[Detection]) -> np.ndarray:
    """Return the IoU of each box with each truth. It is 0 where their classes differ."""
    one = np.array([each.box for each in boxes], dtype=float).reshape(-1, 1, 4)
    other = np.array([each.box for each in truths], dtype=float).reshape(1, -1, 4)
    sides = np.minimum(one[..., 2:], other[..., 2:]) - np.maximum(one[..., :2], other[..., :2])
    shared = sides.clip(0).prod(axis=2)
    areas = sum((each[..., 2:] - each[..., :2]).prod(axis=2) for each in (one, other))
    labels = [np.array([each.label for each in side], dtype=str) for side in (boxes, truths)]
    overlaps: np.ndarray = (
        shared / np.maximum(areas - shared, 1e-9) * (labels[0][:, None] == labels[1])
    )
    return overlaps
