"""Precision, recall and F1 at the default `min_score`, with and without a calibration.

The built-in calibrations were fitted on the test images. So here each fifth of the images is scored
by a fit on the others. `python -m benchmarks.scores DIR` takes other labelled images, on which the
row "built-in" is a fair test too.
"""

import sys
from pathlib import Path

import numpy as np

from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import answers_to
from infida_models.evaluation.calibrating import Reliability, fit_curve
from infida_models.evaluation.datasets import read_dataset
from infida_models.evaluation.outcomes import Outcomes, judged_classes, outcomes
from infida_models.runtime.devices import open_device
from infida_models.storage.store import ModelStore
from infida_models.vision.scores import calibrated

NAMES = ("tiny-416p-int8", "detr-320p", "detr-416p", "detr-640p")
DATA = Path(__file__).parent.parent.parent / "shared" / "data" / "coco"
MIN_SCORE, PARTS = 0.25, 5


def held_out(each):
    """For each image, its scores under a fit that did not see it."""
    curves = [
        fit_curve(Outcomes.joined([image for n, image in enumerate(each) if n % PARTS != part]))
        for part in range(PARTS)
    ]
    return [calibrated(curves[n % PARTS], image.scores) for n, image in enumerate(each)]


def report(name, scores, targets, objects):
    right, shown = targets[scores >= MIN_SCORE].sum(), (scores >= MIN_SCORE).sum()
    error = Reliability.of(scores, targets).error
    print(
        f"{name:32} precision {right / shown:.2f}, recall {right / objects:.2f}, "
        f"F1 {2 * right / (shown + objects):.2f}, calibration error {error:.2f}"
    )


def main():
    family = {v.name: v for v in load_catalog(built_in_catalogs()["coco"]).families["coco"]}
    variants = [family[name] for name in NAMES]
    samples = read_dataset(Path(sys.argv[1]) if sys.argv[1:] else DATA, variants)
    classes = judged_classes(samples, variants[0].reported_names)
    objects = sum(not box.crowd for sample in samples for box in sample.annotations)
    for variant in variants:
        path, images = ModelStore().ensure(variant), [sample.image for sample in samples]
        answers = answers_to(variant, path, open_device("cpu"), images, quiet=True)
        each = [outcomes(*pair, classes) for pair in zip(samples, answers, strict=True)]
        whole = Outcomes.joined(each)
        scales = {"own scores": whole.scores}
        if variant.calibration:
            scales["held out"] = np.concatenate(held_out(each))
            scales["built-in"] = calibrated(variant.calibration, whole.scores)
        for scale, scores in scales.items():
            report(f"{variant.name}, {scale}", scores, whole.targets, objects)


if __name__ == "__main__":
    main()
