"""From a model's raw output to boxes in the image's own pixels, or to its best classes."""

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Variant
from infida_models.vision.layouts import Candidates, Indices, Raw, read_boxes, read_classes
from infida_models.vision.preprocessing import Prepared
from infida_models.vision.results import ClassScore, Detection, ImageSize, Prediction

MAX_OVERLAP = 0.45
MAX_DETECTIONS = 300
TOP_CLASSES = 5
# Bounds the work that a request with min_score=0 can cause.
_MAX_CANDIDATES = 4096


def postprocess(
    variant: Variant, prepared: Prepared, raw: Raw, min_score: float, classes: frozenset[str] | None
) -> Prediction:
    size = ImageSize(*prepared.size)
    # A model can overflow on an unusual image. Such rows are dropped without a warning.
    with np.errstate(all="ignore"):
        if variant.kind == "classification":
            return Prediction(size, [], _best_classes(variant, raw, min_score, classes))
        return Prediction(size, _detections(variant, prepared, raw, min_score, classes))


def suppress(found: Candidates, max_overlap: float) -> Indices:
    """Greedy non-maximum suppression within each class: the positions kept, best first."""
    order = np.argsort(-found.scores, kind="stable")[:_MAX_CANDIDATES]
    x1, y1, x2, y2 = np.ascontiguousarray(found.boxes[order].T)
    areas, classes = (x2 - x1) * (y2 - y1), found.classes[order]
    alive = np.ones(len(order), bool)
    kept: list[int] = []
    while len(kept) < MAX_DETECTIONS and alive.any():
        best = int(alive.argmax())
        kept.append(best)
        alive[best] = False
        rivals = np.flatnonzero(alive & (classes == classes[best]))
        if len(rivals):
            across = np.minimum(x2[rivals], x2[best]) - np.maximum(x1[rivals], x1[best])
            down = np.minimum(y2[rivals], y2[best]) - np.maximum(y1[rivals], y1[best])
            shared = np.maximum(across, 0) * np.maximum(down, 0)
            alive[rivals] = shared <= max_overlap * (areas[rivals] + areas[best] - shared)
    return order[kept]


def _wanted(names: tuple[str, ...], classes: frozenset[str]) -> NDArray[np.bool_]:
    return np.array([name in classes for name in names])


def _detections(
    variant: Variant, prepared: Prepared, raw: Raw, min_score: float, classes: frozenset[str] | None
) -> list[Detection]:
    names = variant.class_names
    # Scores are rounded to four places, and a score of 0 must not be reported.
    found = read_boxes(
        variant.layout, raw, variant.preprocessing.size, len(names), max(min_score, 1e-4)
    )
    usable = np.isfinite(found.boxes).all(axis=1) & np.isfinite(found.scores)
    if classes is not None:
        usable &= _wanted(names, classes)[found.classes]
    found = found[usable]
    found = found[suppress(found, np.inf if variant.layout == "end-to-end" else MAX_OVERLAP)]
    boxes = (found.boxes - np.array(prepared.offset * 2)) / np.array(prepared.scale * 2)
    # Adding zero turns -0.0 into 0.0.
    boxes = boxes.clip(0, np.array(prepared.size * 2)).round(1) + 0.0
    rows = zip(found.classes.tolist(), found.scores.tolist(), boxes.tolist(), strict=True)
    return [
        Detection(names[number], round(score, 4), tuple(box))
        for number, score, box in rows
        if box[0] < box[2] and box[1] < box[3]
    ]


def _best_classes(
    variant: Variant, raw: Raw, min_score: float, classes: frozenset[str] | None
) -> list[ClassScore]:
    names, scores = variant.class_names, read_classes(variant.layout, raw)
    usable = np.isfinite(scores) & (scores >= min_score)
    if classes is not None:
        usable &= _wanted(names, classes)
    numbers = np.flatnonzero(usable)
    best = numbers[np.argsort(-scores[numbers], kind="stable")[:TOP_CLASSES]]
    return [ClassScore(names[n], round(float(scores[n]), 4)) for n in best.tolist()]
