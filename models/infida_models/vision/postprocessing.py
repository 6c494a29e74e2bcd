"""Turning a model's raw output into boxes in the image's own pixels, or into its best classes."""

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
from infida_models.vision.results import (
    MAX_DETECTIONS,
    ClassScore,
    Detection,
    ImageSize,
    Prediction,
)
from infida_models.vision.scores import LEAST_DOUBTFUL, calibrated, doubt, own_score_below

MAX_OVERLAP = 0.45
TOP_CLASSES = 5
_CONFIDENT = 0.25
_LEAST_SCORE = 1e-4
# This limits the work that a request with min_score=0 can cause.
_MAX_CANDIDATES = 4096


def format_of(variant: Variant) -> Format:
    columns = variant.output.columns or LAYOUTS[variant.layout].columns
    return Format(variant.preprocessing.size, len(variant.class_names), columns)


def postprocess(
    variant: Variant,
    prepared: Prepared,
    raw: Raw,
    min_score: float,
    classes: frozenset[str] | None,
    raw_scores: bool = False,
    with_doubt: bool = False,
) -> Prediction:
    """Return the prediction for one image.

    Its scores and `min_score` are calibrated scores, unless `raw_scores` is set. The doubt always
    comes from calibrated scores.
    """
    size = ImageSize(*prepared.size)
    names = variant.class_names
    detects = variant.kind == "detection"
    calibration = None if raw_scores else variant.calibration
    # Scores are rounded to four places, and a detection with a score of 0 must not be reported.
    floor = _LEAST_SCORE if detects else 0.0
    min_score = max(min_score, floor)
    least = own_score_below(calibration, min_score)
    if with_doubt:
        least = min(least, own_score_below(variant.calibration, LEAST_DOUBTFUL))
    # A model can overflow on an unusual image. Such rows are dropped without a warning.
    with np.errstate(all="ignore"):
        found = _candidates(variant, raw, max(least, floor), classes)
        if detects:
            found = _in_the_image(variant, prepared, found)
        else:
            found = found[np.argsort(-found.scores, kind="stable")[:TOP_CLASSES]]
    counted = found.scores if detects else found.scores[:1]
    unsure = doubt(calibrated(variant.calibration, counted)) if with_doubt else None
    # Compare the scores in float32, as the layouts do.
    scores = calibrated(calibration, found.scores).astype(np.float32)
    kept = scores >= min_score
    labels = [names[number] for number in found.classes[kept].tolist()]
    rounded = [round(score, 4) for score in scores[kept].tolist()]
    if not detects:
        return Prediction(size, [], [*map(ClassScore, labels, rounded)], unsure)
    boxes = map(tuple, found.boxes[kept].tolist())
    return Prediction(size, [*map(Detection, labels, rounded, boxes)], None, unsure)


def _candidates(
    variant: Variant, raw: Raw, min_score: float, classes: frozenset[str] | None
) -> Candidates:
    names = variant.class_names
    found = LAYOUTS[variant.layout].read(raw, format_of(variant), min_score)
    unnamed = found.classes >= len(names)
    if unnamed.any():
        if found.scores[unnamed].max() >= _CONFIDENT:
            _warn_once_of_unnamed_class(variant.name, len(names))
        found = found[~unnamed]
    finite = np.isfinite(found.boxes).all(axis=1) & np.isfinite(found.scores)
    return found[finite & _reported(names, classes, variant.kind == "detection")[found.classes]]


def suppress(found: Candidates, max_overlap: float) -> Indices:
    """Do greedy non-maximum suppression in each class. Return the kept positions, best first."""
    order = np.argsort(-found.scores, kind="stable")[:_MAX_CANDIDATES]
    if max_overlap == np.inf:
        return order[:MAX_DETECTIONS]
    x1, y1, x2, y2 = np.ascontiguousarray(found.boxes[order].T)
    areas = (x2 - x1) * (y2 - y1)
    classes = found.classes[order]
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
    """Return for each class number whether the answer may name it."""
    return np.array(
        [(not classes or n in classes) and (is_object(n) or not detects) for n in names]
    )


def _in_the_image(variant: Variant, prepared: Prepared, found: Candidates) -> Candidates:
    """Return the boxes that NMS keeps, best first, as corners in the image's own pixels."""
    layout = LAYOUTS[variant.layout]
    corners = as_corners(found.boxes, format_of(variant).columns)
    if (variant.output.units or layout.units) == "shares":
        corners = corners * np.array(prepared.pixels.shape[1::-1] * 2, np.float32)
    found = Candidates(corners, found.scores, found.classes)
    nms = layout.needs_nms if variant.output.nms is None else variant.output.nms
    found = found[suppress(found, MAX_OVERLAP if nms else np.inf)]
    boxes = (found.boxes - np.array(prepared.offset * 2)) / np.array(prepared.scale * 2)
    # Adding zero turns -0.0 into 0.0.
    boxes = boxes.clip(0, np.array(prepared.size * 2)).round(1) + 0.0
    has_area = (boxes[:, :2] < boxes[:, 2:]).all(axis=1)
    return Candidates(boxes, found.scores, found.classes)[has_area]
