"""The labelled footage of the test data, as the images and labels that `--data` would read."""

import csv
from collections import defaultdict

import av
import numpy as np
import simplejpeg

from infida_models.evaluation.accuracy import mean_precision
from infida_models.evaluation.samples import Annotation, Sample
from tests.live import ROOT

FOLDER = ROOT.parent / "shared/data/scenes"
# The rules for shapes and tiles were chosen on the first three, and never on the others.
# docs/worth.md says which rule of the audits was changed after a first run on the others.
TUNING = ("motorway-a", "square-wide", "street-near")
HELD_OUT = ("motorway-b", "mall-720p", "campus-far")


def read_scene(name, frames, folder):
    """Write that many evenly spaced frames into `folder`, and return them with their labels."""
    rows = defaultdict(list)
    with (FOLDER / f"{name}.csv").open() as file:
        for row in csv.DictReader(file):
            rows[int(row["frame"])].append(row)
    wanted = set(np.linspace(0, max(rows), frames).round().astype(int))
    samples = []
    with av.open(FOLDER / f"{name}.mp4") as video:
        for number, frame in enumerate(video.decode(video=0)):
            if number in wanted:
                path = folder / f"{name}-{number}.jpg"
                pixels = np.ascontiguousarray(frame.to_ndarray(format="rgb24"))
                path.write_bytes(simplejpeg.encode_jpeg(pixels, 92, colorsubsampling="420"))
                boxes = (_annotation(row, frame.width, frame.height) for row in rows[number])
                samples.append(Sample(path, tuple(boxes)))
    return samples


def _annotation(row, width, height):
    """Some labels reach beyond the frame, and no answer does. So they are cut at its edges."""
    corners = np.array([float(row[key]) for key in ("x1", "y1", "x2", "y2")])
    x1, y1, x2, y2 = (corners / (width, height, width, height)).clip(0, 1).tolist()
    return Annotation(row["label"], (x1, y1, x2 - x1, y2 - y1), crowd=row["ignore"] == "1")


def label_of(samples):
    """Each scene has labels for one class."""
    return next(box.label for sample in samples for box in sample.annotations)


def precision(samples, predictions):
    return 100 * mean_precision(samples, predictions)
