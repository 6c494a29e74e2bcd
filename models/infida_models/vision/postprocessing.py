"""Turning a model's raw output into boxes in the image's own pixels, or into its best classes."""

import logging
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Variant
from infida_models.labels import BACKGROUND, is_object
from infida_models.vision.framing import Size
from infida_models.vision.joining import joined
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.layouts.base import Candidates, Format, Raw
from infida_models.vision.layouts.boxes import as_corners
from infida_models.vision.preprocessing import Prepared
from infida_models.vision.results import (
    MAX_OVERLAP,
    ClassScore,
    Detection,
    ImageSize,
    Prediction,
    Wanted,
)
from infida_models.vision.scores import LEAST_DOUBTFUL, calibrated, doubt, own_score_below
from infida_models.vision.suppression import suppress

TOP_CLASSES = 5
_CONFIDENT = 0.25
_LEAST_SCORE = 1e-4


def format_of(variant: Variant, shape: Size | None = None) -> Format:
    """Return how to read the output for an input of this shape, by default the model's own."""
    columns = variant.output.columns or LAYOUTS[variant.layout].columns
    return Format(shape or variant.preprocessing.size, len(variant.class_names), columns)


def postprocess(
    variant: Variant, views: Sequence[Prepared], raws: Sequence[Raw], wanted: Wanted
) -> Prediction:
    """Return the prediction for one image, from the model's output for each of its views."""
    size = ImageSize(*views[0].size)
    names = variant.class_names
    detects = variant.kind == "detection"
    calibration = None if wanted.raw_scores else variant.calibration
    # Scores are rounded to four places, and a detection with a score of 0 must not be reported.
    floor = _LEAST_SCORE if detects else 0.0
    min_score = max(wanted.min_score, floor)
    least = own_score_below(calibration, min_score)
    if wanted.with_doubt:
        # The doubt always comes from calibrated scores.
        least = min(least, own_score_below(variant.calibration, LEAST_DOUBTFUL))
    # A model can overflow on an unusual image. Such rows are dropped without a warning.
    with np.errstate(all="ignore"):
        each = [
            _candidates(variant, view, raw, max(least, floor), wanted.classes)
            for view, raw in zip(views, raws, strict=True)
        ]
        if detects:
            found, cut_score = _boxes(variant, views, each, wanted)
        else:
            found, cut_score = each[0][np.argsort(-each[0].scores, kind="stable")[:TOP_CLASSES]], 0
    counted = found.scores if detects else found.scores[:1]
    unsure = doubt(calibrated(variant.calibration, counted)) if wanted.with_doubt else None
    # Compare the scores in float32, as the layouts do.
    scores = calibrated(calibration, found.scores).astype(np.float32)
    kept = scores >= min_score
    labels = [names[number] for number in found.classes[kept].tolist()]
    rounded = [round(score, 4) for score in scores[kept].tolist()]
    if not detects:
        return Prediction(size, [], [*map(ClassScore, labels, rounded)], unsure)
    boxes = map(tuple, found.boxes[kept].tolist())
    truncated = bool(cut_score and np.float32(calibrated(calibration, cut_score)) >= min_score)
    return Prediction(size, [*map(Detection, labels, rounded, boxes)], None, unsure, truncated)


def _boxes(
    variant: Variant, views: Sequence[Prepared], each: Sequence[Candidates], wanted: Wanted
) -> tuple[Candidates, float]:
    """Return the image's boxes, best first, and the best score that a limit has cut off."""
    pairs = zip(views, each, strict=True)
    lists, cut_scores = zip(*(_in_the_image(variant, *pair, wanted) for pair in pairs), strict=True)
    if len(views) == 1:
        return lists[0], cut_scores[0]
    found, cut_score = suppress(
        joined(views, lists), _max_overlap(variant, wanted), wanted.max_detections
    )
    return found, max(cut_score, *cut_scores)


def _candidates(
    variant: Variant, view: Prepared, raw: Raw, min_score: float, classes: frozenset[str] | None
) -> Candidates:
    names = variant.class_names
    found = LAYOUTS[variant.layout].read(raw, format_of(variant, view.shape), min_score)
    unnamed = found.classes >= len(names)
    if unnamed.any():
        if found.scores[unnamed].max() >= _CONFIDENT:
            _warn_once_of_unnamed_class(variant.name, len(names))
        found = found[~unnamed]
    finite = np.isfinite(found.boxes).all(axis=1) & np.isfinite(found.scores)
    return found[finite & _reported(names, classes, variant.kind == "detection")[found.classes]]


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


def _max_overlap(variant: Variant, wanted: Wanted) -> float:
    if wanted.max_overlap is not None:
        return wanted.max_overlap
    nms = LAYOUTS[variant.layout].needs_nms if variant.output.nms is None else variant.output.nms
    return MAX_OVERLAP if nms else 1


def _in_the_image(
    variant: Variant, view: Prepared, found: Candidates, wanted: Wanted
) -> tuple[Candidates, float]:
    """Return what `suppress` does for one view, with corners in the image's own pixels."""
    layout = LAYOUTS[variant.layout]
    corners = as_corners(found.boxes, format_of(variant).columns)
    if (variant.output.units or layout.units) == "shares":
        corners = corners * np.array(view.shape * 2, np.float32)
    found = Candidates(corners, found.scores, found.classes)
    found, cut_score = suppress(found, _max_overlap(variant, wanted), wanted.max_detections)
    boxes = (found.boxes - np.array(view.offset * 2)) / np.array(view.scale * 2)
    # Adding zero turns -0.0 into 0.0.
    boxes = boxes.clip(view.window[:2] * 2, view.window[2:] * 2).round(1) + 0.0
    has_area = (boxes[:, :2] < boxes[:, 2:]).all(axis=1)
    return Candidates(boxes, found.scores, found.classes)[has_area], cut_score
