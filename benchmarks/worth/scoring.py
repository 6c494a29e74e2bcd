"""The AP of thousands of answers to a few frames. COCO's evaluator would take minutes for them."""

import itertools
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path

import numpy as np

from infida_models.evaluation.accuracy import mean_precision
from infida_models.evaluation.samples import Sample

_MOST_BOXES_OF_A_CLASS = 100
_RECALLS = np.linspace(0, 1, 101)


def boxes_of(prediction):
    """Return each box as its label, its score, and its corners in shares of the image."""
    sides = (prediction.image.width, prediction.image.height) * 2
    ranks = defaultdict(itertools.count)
    return tuple(
        (box.label, box.score, *(n / side for n, side in zip(box.box, sides, strict=True)))
        for box in prediction.detections
        if next(ranks[box.label]) < _MOST_BOXES_OF_A_CLASS
    )


def precision(answers):
    """Return the AP at an IoU of 0.5. Each answer is a frame's labels, and its `boxes_of`."""
    objects, rows = Counter(), defaultdict(list)
    for (labels, boxes), count in Counter(answers).items():
        for label in labels:
            objects[label.label] += count * (not label.crowd)
        for name, score, is_right in _matched(labels, boxes):
            rows[name].append((-score, is_right * count, count))
    return 100 * np.mean([_of_class(rows[name], count) for name, count in objects.items() if count])


def check_against_coco(frames, predictions):
    samples = [Sample(Path(), frame.labels) for frame in frames]
    ours = precision([(f.labels, boxes_of(p)) for f, p in zip(frames, predictions, strict=True)])
    assert abs(ours - 100 * mean_precision(samples, predictions)) < 0.3


def _of_class(rows, objects):
    if not rows:
        return 0.0
    _, right, found = np.array(sorted(rows, key=lambda row: row[0])).cumsum(axis=0).T
    best_from_here = np.append(np.maximum.accumulate((right / found)[::-1])[::-1], 0)
    return best_from_here[np.searchsorted(right / objects, _RECALLS)].mean()


@cache
def _matched(labels, boxes):
    """Return each box's label and score, and whether it is right. Ignored boxes are left out."""
    if not labels:
        return [(name, score, False) for name, score, *_ in boxes]
    sizes = np.array([label.box for label in labels])
    starts, ends, areas = sizes[:, :2], sizes[:, :2] + sizes[:, 2:], sizes[:, 2:].prod(axis=1)
    names, crowds = (np.array([getattr(t, key) for t in labels]) for key in ("label", "crowd"))
    is_free, found = ~crowds, []
    for name, score, x1, y1, x2, y2 in boxes:
        sides = np.minimum(ends, (x2, y2)) - np.maximum(starts, (x1, y1))
        shared, area = sides.clip(0).prod(axis=1) * (names == name), (x2 - x1) * (y2 - y1) + 1e-12
        overlaps = shared / (areas + area - shared) * is_free
        if overlaps.max() >= 0.5:
            is_free[overlaps.argmax()] = False
            found.append((name, score, True))
        elif (shared * crowds).max() < 0.5 * area:
            found.append((name, score, False))
    return found
