"""How each kind of model lays out its answer, and how to read scored boxes from it.

Every reader drops weak rows first: of the thousands that a detector gives, a handful matter.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Layout
from infida_models.vision.preprocessing import Floats

Raw = Sequence[Floats]
"""A model's outputs for one image, without the batch axis."""
Size = tuple[int, int]
Indices = NDArray[np.intp]

_STRIDES = ((8, 16, 32), (8, 16, 32, 64))


@dataclass(frozen=True)
class Candidates:
    boxes: Floats
    """Corners (x1, y1, x2, y2) in pixels of the model's input."""
    scores: Floats
    classes: Indices

    def __getitem__(self, chosen: Indices | NDArray[np.bool_]) -> "Candidates":
        return Candidates(self.boxes[chosen], self.scores[chosen], self.classes[chosen])


def read_boxes(layout: Layout, raw: Raw, size: Size, classes: int, min_score: float) -> Candidates:
    """Every pair of a box and a class that scores at least `min_score`."""
    return _READERS[layout](raw, size, classes, min_score)


def read_classes(layout: Layout, raw: Raw) -> Floats:
    """A classifier's probability for each class."""
    values = raw[0].ravel()
    if layout == "probabilities":
        return values
    powers: Floats = np.exp(values - values.max())
    powers /= powers.sum()
    return powers


def fits(layout: Layout, shapes: Sequence[tuple[int, ...]], size: Size, classes: int) -> bool:
    """Whether outputs of these shapes can be read as `layout` with so many classes."""
    first = shapes[0]
    if layout == "yolov4":
        return len(shapes) == 2 and any(
            boxes[1:] in ((1, 4), (4,)) and scores == (boxes[0], classes)
            for boxes, scores in (shapes, shapes[::-1])
        )
    if layout in ("probabilities", "logits"):
        return int(np.prod(first)) == classes == max(first, default=1)
    if len(first) != 2:
        return False
    if layout == "yolov8":
        return 4 + classes in first
    if layout == "yolox" and grid(size, first[0]) is None:
        return False
    return first[1] == (6 if layout == "end-to-end" else 5 + classes)


@lru_cache(maxsize=64)
def grid(size: Size, rows: int) -> Floats | None:
    """Column, row and stride of each cell, if an anchor-free model has `rows` cells at `size`."""
    for strides in _STRIDES:
        shapes = [(-(-size[1] // stride), -(-size[0] // stride), stride) for stride in strides]
        if sum(down * across for down, across, _ in shapes) == rows:
            cells = [(x, y, s) for down, across, s in shapes for y, x in np.ndindex(down, across)]
            return np.array(cells, np.float32)
    return None


def yolov4_outputs(raw: Raw, classes: int) -> tuple[Floats, Floats]:
    """Boxes and scores, whichever the model gives first."""
    swapped = raw[1].ndim == 3 or raw[1].shape[1] != classes
    boxes, scores = raw[::-1] if swapped else raw
    return boxes.reshape(-1, 4), scores


def _pairs(boxes: Floats, scores: Floats, min_score: float) -> Candidates:
    rows, classes = np.nonzero(scores >= min_score)
    return Candidates(boxes[rows], scores[rows, classes], classes)


def _corners(centres: Floats, sides: Floats) -> Floats:
    return np.concatenate([centres - sides / 2, centres + sides / 2], axis=1, dtype=np.float32)


def _yolov4(raw: Raw, size: Size, classes: int, min_score: float) -> Candidates:
    """Corners as shares of the input, and class scores in a second output."""
    boxes, scores = yolov4_outputs(raw, classes)
    strong = scores.max(axis=1) >= min_score
    corners = boxes[strong] * np.array(size * 2, np.float32)
    return _pairs(corners, scores[strong], min_score)


def _yolov5(raw: Raw, size: Size, classes: int, min_score: float) -> Candidates:
    """A row a box: centre and sides in pixels, objectness, class scores."""
    rows = raw[0][raw[0][:, 4] >= min_score]
    return _pairs(_corners(rows[:, :2], rows[:, 2:4]), rows[:, 5:] * rows[:, 4:5], min_score)


def _yolov8(raw: Raw, size: Size, classes: int, min_score: float) -> Candidates:
    """A column a box: centre and sides in pixels, class scores. Some exports transpose it."""
    columns = raw[0] if len(raw[0]) == 4 + classes else raw[0].T
    rows = columns[:, columns[4:].max(axis=0) >= min_score].T
    return _pairs(_corners(rows[:, :2], rows[:, 2:4]), rows[:, 4:], min_score)


def _yolox(raw: Raw, size: Size, classes: int, min_score: float) -> Candidates:
    """Like YOLOv5, but centres are offsets from a cell and sides are logarithms, in strides."""
    all_cells = grid(size, len(raw[0]))
    assert all_cells is not None, "an engine checks the output's shape when it loads"
    strong = raw[0][:, 4] >= min_score
    rows, cells = raw[0][strong], all_cells[strong]
    boxes = _corners(rows[:, :2] + cells[:, :2], np.exp(rows[:, 2:4])) * cells[:, 2:]
    return _pairs(boxes, rows[:, 5:] * rows[:, 4:5], min_score)


def _end_to_end(raw: Raw, size: Size, classes: int, min_score: float) -> Candidates:
    """Finished detections: corners in pixels, score, class number."""
    score, number = raw[0][:, 4], raw[0][:, 5]
    rows = raw[0][(score >= min_score) & (number >= 0) & (number < classes)]
    return Candidates(rows[:, :4], rows[:, 4], rows[:, 5].astype(np.intp))


_READERS: dict[Layout, Callable[[Raw, Size, int, float], Candidates]] = {
    "yolov4": _yolov4,
    "yolov5": _yolov5,
    "yolov8": _yolov8,
    "yolox": _yolox,
    "end-to-end": _end_to_end,
}
