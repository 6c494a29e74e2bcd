"""Judging by an image's labels which of a variant's boxes or classes are right."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from infida_models.evaluation.accuracy import box_in_shares
from infida_models.evaluation.samples import Annotation, Sample
from infida_models.vision.overlaps import Corners, intersection_over_union, share_within
from infida_models.vision.results import Prediction
from infida_models.vision.scores import Scores

_LEAST_OVERLAP = 0.5

Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Outcomes:
    scores: Scores
    targets: Scores
    """A target is what its score should be: 1 if the answer is right, and 0 if it is wrong."""

    @classmethod
    def joined(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        scores = np.concatenate([part.scores for part in parts])
        return cls(scores, np.concatenate([part.targets for part in parts]))


def judged_classes(samples: Sequence[Sample], names: Collection[str]) -> set[str]:
    """Return the classes in which a box counts as wrong if no label matches it.

    Data that shows only a few of a model's classes was probably labelled only for those.
    """
    shown = {annotation.label for sample in samples for annotation in sample.annotations}
    return {*names} if 2 * len(shown.intersection(names)) > len(names) else shown


def outcomes(sample: Sample, answer: Prediction, classes: Collection[str]) -> Outcomes:
    """Judge each box or class of the answer, by COCO's rules.

    Boxes with higher scores choose their object first. A box that matches only a crowd is left out.
    """
    labels = {annotation.label for annotation in sample.annotations}
    rows = [(each.score, each.label in labels) for each in answer.classes or []]
    free = [annotation for annotation in sample.annotations if not annotation.crowd]
    crowds = [annotation for annotation in sample.annotations if annotation.crowd]
    for found in (each for each in answer.detections if each.label in classes):
        box = box_in_shares(answer, found)
        if nearest := _nearest(found.label, box, free):
            free.remove(nearest)
        if nearest or not _nearest(found.label, box, crowds):
            rows.append((found.score, bool(nearest)))
    scores, targets = np.array(rows, np.float64).reshape(-1, 2).T
    return Outcomes(scores, targets)


def _nearest(label: str, box: Box, annotations: Sequence[Annotation]) -> Annotation | None:
    near = [a for a in annotations if a.label == label and _overlap(box, a) >= _LEAST_OVERLAP]
    return max(near, key=lambda annotation: _overlap(box, annotation), default=None)


def _overlap(box: Box, annotation: Annotation) -> float:
    """Return COCO's overlap. With a crowd, that is the share of `box` that lies in the crowd."""
    measure = share_within if annotation.crowd else intersection_over_union
    return measure(_corners(box), _corners(annotation.box))


def _corners(box: Box) -> Corners:
    left, top, width, height = box
    return left, top, left + width, top + height
