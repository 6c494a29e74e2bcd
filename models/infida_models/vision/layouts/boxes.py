"""Arithmetic on boxes and scores that several layouts use, for reading and for recognising."""

import math
from functools import lru_cache
from typing import Literal

import numpy as np

from infida_models.vision.framing import Size
from infida_models.vision.layouts.base import CENTRES, CORNERS, Candidates, Indices
from infida_models.vision.preprocessing import Floats

_STRIDES = ((8, 16, 32), (8, 16, 32, 64))
_ROUNDING = 1e-3
_MOST_CLASSES = 1_000_000
# Boxes in shares can reach a little outside the image.
_LARGEST_SHARE = 2.5


def pairs(boxes: Floats, scores: Floats, min_score: float) -> Candidates:
    """Return the pairs of box and class that reach `min_score`, from a score for each pair."""
    rows, classes = np.nonzero(scores >= min_score)
    return Candidates(boxes[rows], scores[rows, classes], classes)


def finished(boxes: Floats, scores: Floats, numbers: Floats, min_score: float) -> Candidates:
    """Return the boxes that reach `min_score`, from one score and one class number for each.

    A class number in the result may have no name.
    """
    is_number = (numbers >= 0) & (numbers < _MOST_CLASSES)
    kept: Indices = np.flatnonzero((scores >= min_score) & is_number)
    return Candidates(boxes[kept], scores[kept], numbers[kept].astype(np.intp))


def box_columns(columns: tuple[str, ...]) -> list[str]:
    return [name for name in columns if name in CORNERS + CENTRES]


def as_corners(boxes: Floats, columns: tuple[str, ...]) -> Floats:
    """Return the boxes as x1, y1, x2, y2. Their values come in the order of `columns`."""
    order = box_columns(columns)
    if "x1" in order:
        return boxes[:, [order.index(name) for name in CORNERS]]
    centres, sides = np.hsplit(boxes[:, [order.index(name) for name in CENTRES]], 2)
    return np.concatenate([centres - sides / 2, centres + sides / 2], axis=1, dtype=np.float32)


@lru_cache(maxsize=64)
def grid(size: Size, rows: int) -> Floats | None:
    """Return the column, the row and the stride of each cell of an anchor-free model.

    Return None if no such model has `rows` cells at `size`.
    """
    for strides in _STRIDES:
        shapes = [(math.ceil(size[1] / s), math.ceil(size[0] / s), s) for s in strides]
        if sum(down * across for down, across, _ in shapes) == rows:
            cells = [(x, y, s) for down, across, s in shapes for y, x in np.ndindex(down, across)]
            return np.array(cells, np.float32)
    return None


def are_scores(values: Floats) -> bool:
    return bool(((values >= -_ROUNDING) & (values <= 1 + _ROUNDING)).all())


def are_whole(values: Floats) -> bool:
    return bool((values == values.round()).all())


def units_of(boxes: Floats) -> Literal["pixels", "shares"]:
    used = abs(boxes[boxes.any(axis=1)])
    return "shares" if used.size and np.quantile(used, 0.9) < _LARGEST_SHARE else "pixels"


def are_corners(boxes: Floats) -> bool:
    return bool((boxes[:, 2:4] >= boxes[:, :2]).mean() > 0.95)


def are_centres(boxes: Floats, size: Size) -> bool:
    """Return whether the boxes are centres and sides.

    Pass all of a model's boxes: the test is that their centres spread over the whole image.
    """
    middle = np.median(boxes[:, :2], axis=0) / (size if units_of(boxes) == "pixels" else 1)
    is_centred = (abs(middle - 0.5) < 0.2).all()
    has_sides = (boxes[:, 2:4] >= 0).all()
    return bool(is_centred and has_sides) and not are_corners(boxes)
