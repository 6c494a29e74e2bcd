"""From a model's raw output to boxes in the image's own pixels, or to its best classes."""

import logging
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Variant
from infida_models.labels import BACKGROUND, is_object
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.layouts.base import Candidates, Format, Indices, Raw
from infida_models.vision.layouts.boxes import as_corners
from infida_models.vision.preprocessing import Prepared
from infida_models.vision.results import ClassScore, Detection, ImageSize, Prediction

MAX_OVERLAP = 0.45
MAX_DETECTIONS = 300
TOP_CLASSES = 5
_CONFIDENT = 0.25
# Bounds the work that a request with min_score=0 can cause.
_MAX_CANDIDATES = 4096


def format_of(variant: Variant) -> Format:
    columns = variant.output.columns or LAYOUTS[variant.layout].columns
    return Format(variant.preprocessing.size, len(variant.class_names), columns)


def postprocess(
    variant: Variant, prepared: Prepared, raw: Raw, min_score: float, classes: frozenset[str] | None
) -> Prediction:
    size, names = ImageSize(*prepared.size), variant.class_names
    detects = variant.kind == "detection"
    # Scores are rounded to four places, and a detection with a score of 0 must not be reported.
    min_score = max(min_score, 1e-4 * detects)
    # A model can overflow on an unusual image. Such rows are dropped without a warning.
    with np.errstate(all="ignore"):
        found = LAYOUTS[variant.layout].read(raw, format_of(variant), min_score)
        if (unnamed := found.classes >= len(names)).any():
            if found.scores[unnamed].max() >= _CONFIDENT:
                _warn_once_of_unnamed_class(variant.name, len(names))
            found = found[~unnamed]
        finite = np.isfinite(found.boxes).all(axis=1) & np.isfinite(found.scores)
        found = found[finite & _reported(names, classes, detects)[found.classes]]
        if detects:
            return Prediction(size, _detections(variant, prepared, found))
    best = found[np.argsort(-found.scores, kind="stable")[:TOP_CLASSES]]
    pairs = zip(best.classes.tolist(), best.scores.tolist(), strict=True)
    return Prediction(size, [], [ClassScore(names[n], round(score, 4)) for n, score in pairs])


def suppress(found: Candidates, max_overlap: float) -> Indices:
    """Greedy non-maximum suppression within each class: the positions kept, best first."""
    order = np.argsort(-found.scores, kind="stable")[:_MAX_CANDIDATES]
    if max_overlap == np.inf:
        return order[:MAX_DETECTIONS]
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


@lru_cache(maxsize=256)
def _warn_once_of_unnamed_class(variant: str, names: int) -> None:
    logging.getLogger("infida").warning(
        f"{variant} found a class that has no name: it has labels only for 0 to {names - 1}. If it "
        f"counts from 1, every label is wrong; put '{BACKGROUND}' first in its labels"
    )


@lru_cache(maxsize=256)
def _reported(
    names: tuple[str, ...], classes: frozenset[str] | None, detects: bool
) -> NDArray[np.bool_]:
    """For each class number, whether the answer may name it."""
    return np.array(
        [(not classes or n in classes) and (is_object(n) or not detects) for n in names]
    )


def _detections(variant: Variant, prepared: Prepared, found: Candidates) -> list[Detection]:
    layout, names = LAYOUTS[variant.layout], variant.class_names
    corners = as_corners(found.boxes, format_of(variant).columns)
    if (variant.output.units or layout.units) == "shares":
        corners = corners * np.array(prepared.pixels.shape[1::-1] * 2, np.float32)
    found = Candidates(corners, found.scores, found.classes)
    nms = layout.needs_nms if variant.output.nms is None else variant.output.nms
    found = found[suppress(found, MAX_OVERLAP if nms else np.inf)]
    boxes = (found.boxes - np.array(prepared.offset * 2)) / np.array(prepared.scale * 2)
    # Adding zero turns -0.0 into 0.0.
    boxes = boxes.clip(0, np.array(prepared.size * 2)).round(1) + 0.0
    rows = zip(found.classes.tolist(), found.scores.tolist(), boxes.tolist(), strict=True)
    return [
        Detection(names[number], round(score, 4), tuple(box))
        for number, score, box in rows
        if box[0] < box[2] and box[1] < box[3]
    ]
