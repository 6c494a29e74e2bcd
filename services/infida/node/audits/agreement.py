"""How well a variant agrees with the large model: its AP, with that model's sure boxes as truth.

A frame is kept only as counts, so nothing of the image remains.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from infida_base import chance
from infida_models.vision.merging import SAME_OBJECT, overlap
from infida_models.vision.results import Detection, Prediction

MIN_SCORE = 0.05
"""Weaker boxes hardly change an AP."""
SURE = 0.5
BANDS = 10
_EMULATED_OBJECTS = 3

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


def is_sure_of_something(found: Prediction) -> bool:
    return any(best.score >= SURE for best in (*found.detections[:1], *(found.classes or ())[:1]))


def compare(large: Prediction, other: Prediction) -> Counts:
    """Return the counts of one frame.

    `large` must be sure of something. The two models may have seen the image at different sizes.
    """
    if large.classes:
        labels = [best.label for best in (other.classes or [])[:1]]
        return _found(1, labels.count(large.classes[0].label))
    sure = [box for box in large.detections if box.score >= SURE]
    unsure = large.detections[len(sure) :]
    scale = large.image.width / other.image.width, large.image.height / other.image.height
    counts = [*_found(len(sure), 0)]
    for box in (each.scaled(*scale) for each in other.detections):
        band = min(int((1 - box.score) * BANDS), BANDS - 1)
        if _take_match(box, sure):
            counts[1 + band] += 1
        # An object that the large model doubts counts neither for the variant nor against it.
        elif not _take_match(box, unsure):
            counts[1 + BANDS + band] += 1
    return tuple(counts)


def drawn(share: float) -> Counts:
    """Return random counts for an emulated variant that finds this share of the objects."""
    return _found(_EMULATED_OBJECTS, sum(chance.draw() < share for _ in range(_EMULATED_OBJECTS)))


def agreement(frames: Sequence[Counts]) -> Agreement:
    """Return the AP and its standard error. This needs at least two frames."""
    counts = np.array(frames, dtype=float)
    total = counts.sum(axis=0)
    whole, *without_one = _percent(np.vstack([total, total - counts])).tolist()
    return Agreement(whole, float(np.std(without_one) * np.sqrt(len(frames) - 1)), len(frames))


def _percent(counts: np.ndarray) -> np.ndarray:
    right, wrong = counts[:, 1 : 1 + BANDS], counts[:, 1 + BANDS :]
    precision = right.cumsum(axis=1) / np.maximum((right + wrong).cumsum(axis=1), 1)
    best_from_here = np.maximum.accumulate(precision[:, ::-1], axis=1)[:, ::-1]
    percent: np.ndarray = 100 * (right * best_from_here).sum(axis=1) / counts[:, 0]
    return percent


def _found(objects: int, right: int) -> Counts:
    return (objects, right) + (0,) * (2 * BANDS - 1)


def _take_match(box: Detection, truths: list[Detection]) -> bool:
    alike = (truth for truth in truths if truth.label == box.label)
    best = max(alike, key=lambda truth: overlap(truth, box), default=None)
    if best is None or overlap(best, box) < SAME_OBJECT:
        return False
    truths.remove(best)
    return True
