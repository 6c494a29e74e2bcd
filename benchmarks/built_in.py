"""The built-in models' mAP on 252 labelled COCO photos, beside that of commit 6d1e7f3.

The margin is that of the change, 19 times in 20, from drawing the photos anew. The calibrations are
fitted on 200 of the photos, so that `benchmarks.scores` can check them on the other 52.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import accuracy_of, answers_for
from infida_models.evaluation.calibrating import fit_to_labels
from infida_models.evaluation.datasets import read_dataset
from infida_models.runtime.devices import CPU
from infida_models.storage.store import ModelStore
from tests.live import ROOT
from tests.releases.checkouts import environment_for

DATA = ROOT.parent / "shared/data"
DRAWS = 30
# This runs with the release's own code.
RELEASED = """
import pickle, sys
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import answers_to
from infida_models.runtime.devices import CPU
from infida_models.storage.store import ModelStore

names, images = pickle.load(sys.stdin.buffer)
family = {v.name: v for v in load_catalog(built_in_catalogs()["coco"]).families["coco"]}
for variant in map(family.get, names):
    answers = answers_to(variant, ModelStore().ensure(variant), CPU, images, quiet=True)
    pickle.dump(answers, sys.stdout.buffer)
"""


def at_published_size(detr):
    """DETR's published figure is for 800 pixels on the shorter side, and at most 1,333."""
    spec = detr.preprocessing.model_copy(update={"size": (1333, 800), "resize": "fit"})
    return detr.model_copy(update={"name": "DETR as published", "built_in": None, "input": spec})


def margin(variant, samples, ours, theirs):
    rng, changes = np.random.default_rng(0), []
    for _ in range(DRAWS):
        drawn = rng.integers(len(samples), size=len(samples))
        labels, *answers = ([each[n] for n in drawn] for each in (samples, ours, theirs))
        today, released = (accuracy_of(variant, labels, each) for each in answers)
        changes.append(today - released)
    return 2 * np.std(changes, ddof=1)


def main(folder):
    store, family = ModelStore(), load_catalog(built_in_catalogs()["coco"]).families["coco"]
    variants = [v for v in family if v.precision != "fp16" and store.obtainable(v)]
    paths = [store.ensure(variant) for variant in variants]
    for_fitting = read_dataset(DATA / "coco-200", variants)
    samples = [*for_fitting, *read_dataset(DATA / "coco", variants)]
    (folder / "job").write_bytes(
        pickle.dumps(([v.name for v in variants], [sample.image for sample in samples]))
    )
    environment = os.environ | environment_for("6d1e7f3", folder / "released")
    with (folder / "job").open("rb") as job, (folder / "answers").open("wb") as output:
        command = [sys.executable, "-c", RELEASED]
        with subprocess.Popen(command, stdin=job, stdout=output, env=environment):
            answers = [
                answers_for(variant, path, CPU, samples, quiet=True)
                for variant, path in zip(variants, paths, strict=True)
            ]
    with (folder / "answers").open("rb") as released:
        for variant, ours in zip(variants, answers, strict=True):
            theirs = pickle.load(released)
            today, before = (accuracy_of(variant, samples, each) for each in (ours, theirs))
            change = f"{today - before:+.1f} ± {margin(variant, samples, ours, theirs):.1f}"
            print(f"{variant.name}: {today:.1f}, and {before:.1f} in 6d1e7f3: {change}", flush=True)
            if variant.calibration:
                fit = fit_to_labels(variant, for_fitting, ours[: len(for_fitting)])
                print(f"  calibration: {fit.calibration.model_dump()}", flush=True)
    detr = next(variant for variant in variants if variant.layout == "detr")
    full = at_published_size(detr)
    found = answers_for(full, store.ensure(detr), CPU, samples, quiet=True)
    print(f"{full.name}: {accuracy_of(full, samples, found):.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
