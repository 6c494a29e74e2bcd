"""Precision, recall and F1 at the default `min_score`, with and without a calibration.

The built-in calibrations were fitted on other images than these. `python -m benchmarks.scores DIR`
takes your own labelled images.
"""

import sys
from pathlib import Path

from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import answers_for
from infida_models.evaluation.calibrating import Reliability
from infida_models.evaluation.datasets import read_dataset
from infida_models.evaluation.outcomes import Outcomes, judged_classes, outcomes
from infida_models.runtime.devices import open_device
from infida_models.storage.store import ModelStore
from infida_models.vision.scores import calibrated

NAMES = ("tiny-416p-int8", "detr-320p", "detr-416p", "detr-640p")
DATA = Path(__file__).parent.parent.parent / "shared" / "data" / "coco"
MIN_SCORE = 0.25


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
        path = ModelStore().ensure(variant)
        answers = answers_for(variant, path, open_device("cpu"), samples, quiet=True)
        each = [outcomes(*pair, classes) for pair in zip(samples, answers, strict=True)]
        whole = Outcomes.joined(each)
        scales = {"own scores": whole.scores}
        if variant.calibration:
            scales["calibrated"] = calibrated(variant.calibration, whole.scores)
        for scale, scores in scales.items():
            report(f"{variant.name}, {scale}", scores, whole.targets, objects)


if __name__ == "__main__":
    main()
