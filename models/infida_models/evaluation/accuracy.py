"""Measuring a variant's accuracy in points, through the same engine that serves it.

For a detector that is mAP at an overlap of 0.5, by COCO's evaluator; for a classifier, top-1.
"""

import contextlib
import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from infida_base.errors import InputError, require_extra
from infida_base.progress import progress
from infida_models.catalog import Variant
from infida_models.evaluation.samples import Annotation, Sample
from infida_models.runtime.devices import Device
from infida_models.runtime.engine import Engine
from infida_models.vision.formats import ImageError
from infida_models.vision.results import HIGHEST_MAX_DETECTIONS, Detection, Prediction, Wanted
from infida_models.vision.scores import own_score_below

_MIN_SCORE = 0.005
_COCO_BOXES = 100
_BOXES_FOR_EACH_OBJECT = 1.5
_CONFIDENT = 0.25
_WITHOUT_LABELS = Wanted(max_detections=HIGHEST_MAX_DETECTIONS)


def check_measurable(variant: Variant) -> None:
    if variant.kind == "detection":
        require_extra("profile", "pycocotools", "measuring accuracy")


def most_boxes(samples: Sequence[Sample]) -> int:
    """Return how many boxes of an image count. That is COCO's 100, or more for dense scenes."""
    objects = max((len(sample.annotations) for sample in samples), default=0)
    return max(_COCO_BOXES, round(_BOXES_FOR_EACH_OBJECT * objects))


def accuracy(
    variant: Variant, path: Path, device: Device, samples: Sequence[Sample], quiet: bool = False
) -> float:
    check_measurable(variant)
    return accuracy_of(variant, samples, answers_for(variant, path, device, samples, quiet))


def accuracy_of(
    variant: Variant, samples: Sequence[Sample], answers: Sequence[Prediction]
) -> float:
    score = mean_precision if variant.kind == "detection" else _top_one
    return round(100 * score(samples, answers), 2)


def model_labelled(
    variant: Variant, path: Path, device: Device, images: Sequence[Path]
) -> list[Sample]:
    """Return the images as samples, with the variant's own confident answers as their labels."""
    samples = []
    least = own_score_below(variant.calibration, _CONFIDENT)
    for image, answer in zip(images, answers_to(variant, path, device, images), strict=True):
        annotations = [Annotation(best.label) for best in (answer.classes or [])[:1]]
        confident = (found for found in answer.detections if found.score >= least)
        annotations += [
            Annotation(found.label, box_in_shares(answer, found)) for found in confident
        ]
        samples.append(Sample(image, tuple(annotations)))
    if not any(sample.annotations for sample in samples):
        raise InputError(f"'{variant.name}' finds nothing in these images; use ones that it is for")
    return samples


def answers_for(
    variant: Variant,
    path: Path,
    device: Device,
    samples: Sequence[Sample],
    quiet: bool = False,
    tiles: bool = False,
    max_overlap: float | None = None,
) -> list[Prediction]:
    """Return the variant's answer for each labelled image, with as many boxes as count."""
    wanted = Wanted(max_detections=most_boxes(samples), max_overlap=max_overlap)
    images = [sample.image for sample in samples]
    return answers_to(variant, path, device, images, quiet, tiles, wanted)


def answers_to(
    variant: Variant,
    path: Path,
    device: Device,
    images: Sequence[Path],
    quiet: bool = False,
    tiles: bool = False,
    wanted: Wanted = _WITHOUT_LABELS,
) -> list[Prediction]:
    """Return the variant's answer for each image.

    The answers have the model's own scores, so that a calibration changes no accuracy.
    """
    min_score = _MIN_SCORE if variant.kind == "detection" else 0
    wanted = replace(wanted, min_score=min_score, raw_scores=True)
    title = f"Testing {variant.name}" + (" with tiles" if tiles else "")
    answers = []
    with (
        contextlib.closing(Engine(variant, path, device)) as engine,
        progress(title, len(images), quiet) as advance,
    ):
        for image in images:
            try:
                answers.append(engine.predict(image.read_bytes(), wanted, tiles))
            except ImageError as error:
                raise InputError(f"{image}: {error}") from error
            advance(1)
    return answers


def box_in_shares(answer: Prediction, detection: Detection) -> tuple[float, float, float, float]:
    x1, y1, x2, y2 = detection.box
    width, height = answer.image.width, answer.image.height
    return x1 / width, y1 / height, (x2 - x1) / width, (y2 - y1) / height


def _top_one(samples: Sequence[Sample], answers: Sequence[Prediction]) -> float:
    right = (
        [best.label for best in (answer.classes or [])[:1]] == [t.label for t in sample.annotations]
        for sample, answer in zip(samples, answers, strict=True)
    )
    return sum(right) / len(samples)


def mean_precision(samples: Sequence[Sample], answers: Sequence[Prediction]) -> float:
    from pycocotools.coco import COCO
    from pycocotools.cocoeval import COCOeval

    labels = sorted({annotation.label for sample in samples for annotation in sample.annotations})
    numbers = {label: number for number, label in enumerate(labels)}

    def indexed(rows: list[dict[str, Any]]) -> Any:
        index = COCO()
        index.dataset = {
            "images": [{"id": image} for image in range(len(samples))],
            "categories": [{"id": number} for number in numbers.values()],
            # The evaluator takes id 0 for "no match".
            "annotations": [row | {"id": n, "area": 1} for n, row in enumerate(rows, 1)],
        }
        index.createIndex()
        return index

    annotations = [
        {"image_id": image, "category_id": numbers[t.label], "bbox": [*t.box], "iscrowd": t.crowd}
        for image, sample in enumerate(samples)
        for t in sample.annotations
    ]
    found = [
        {"image_id": image, "category_id": numbers[d.label], "bbox": [*box_in_shares(answer, d)]}
        | vars(d)
        for image, answer in enumerate(answers)
        for d in answer.detections
        if d.label in numbers
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        evaluation = COCOeval(indexed(annotations), indexed(found), "bbox")
        settings = evaluation.params
        settings.iouThrs = settings.iouThrs[:1]
        settings.areaRng = settings.areaRng[:1]
        settings.maxDets = [most_boxes(samples)]
        evaluation.evaluate()
        evaluation.accumulate()
    precision = evaluation.eval["precision"]
    measured = precision[precision >= 0]
    return float(measured.mean()) if measured.size else 0.0
