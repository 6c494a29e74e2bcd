"""Calibrated scores, a frame's doubt, and merging two answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida_models.catalog import Calibration, Variant
from infida_models.vision.merging import merged
from infida_models.vision.postprocessing import postprocess
from infida_models.vision.preprocessing import prepare
from infida_models.vision.results import Detection, Wanted
from tests.models.toys import plain

# It divides the odds by nine: 0.9 becomes 0.5, 0.75 becomes 0.25, and 0.5 becomes 0.1.
STRICT = Calibration(a=1, b=1, c=-np.log(9))
CURVES = st.builds(Calibration, a=st.floats(0.1, 3), b=st.floats(0, 3), c=st.floats(-4, 2))


def answer(layout, raw, calibration, min_score, classes=None, **flags):
    variant = Variant(
        name="a", accuracy=1, input={"size": 64}, layout=layout, calibration=calibration
    ).placed(None, ("cat", "dog"))
    image = prepare(plain("red"), variant.input)
    return postprocess(variant, [image], [[np.float32(raw)]], Wanted(min_score, classes, **flags))


def rows(*scores):
    """Cats side by side, in layout yolov5."""
    return [[4 + 8 * n, 8, 6, 6, 1, score, 0] for n, score in enumerate(scores)]


def scores_of(prediction):
    return [each.score for each in prediction.classes or prediction.detections]


def test_min_score_applies_to_the_scale_that_is_reported():
    raw = rows(0.5, 0.9, 0.1)
    assert scores_of(answer("yolov5", raw, STRICT, 0.25)) == [0.5]
    assert scores_of(answer("yolov5", raw, STRICT, 0.25, raw_scores=True)) == [0.9, 0.5]
    generous = Calibration(a=1, b=1, c=np.log(9))
    assert scores_of(answer("yolov5", raw, generous, 0.25)) == [0.9878, 0.9, 0.5]
    assert scores_of(answer("probabilities", [0.1, 0.9], STRICT, 0.25)) == [0.5]


@given(CURVES, st.lists(st.floats(0.01, 1), min_size=1, max_size=8), st.floats(0, 1))
def test_a_calibration_keeps_the_order_and_loses_no_box_above_min_score(curve, scores, least):
    own = answer("yolov5", rows(*scores), None, 0).detections
    every = answer("yolov5", rows(*scores), curve, 0).detections
    assert [each.box for each in every] == [each.box for each in own[: len(every)]]
    kept = answer("yolov5", rows(*scores), curve, least)
    assert kept.detections == every[: len(kept.detections)]
    assert all(each.score <= least + 1e-4 for each in every[len(kept.detections) :])
    assert answer("yolov5", rows(*scores), curve, least, with_doubt=True).detections == (
        kept.detections
    )


@pytest.mark.parametrize("raw_scores", [False, True])
def test_doubt_counts_weak_boxes_of_the_tasks_classes_after_nms(raw_scores):
    repeat, dog = [4, 8, 6, 6, 1, 0.8, 0], [40, 40, 6, 6, 1, 0, 0.9]
    raw, cats = [*rows(0.9, 0.5, 0.02), repeat, dog], frozenset({"cat"})
    found = answer("yolov5", raw, STRICT, 0.95, cats, raw_scores=raw_scores, with_doubt=True)
    assert (found.detections, found.doubt) == ([], pytest.approx(0.5 * 0.5 + 0.1 * 0.9))
    assert answer("yolov5", raw, STRICT, 0.25).doubt is None


def test_a_classifiers_doubt_is_that_of_its_best_class():
    assert answer("probabilities", [0.25, 0.75], STRICT, 0.9, with_doubt=True).doubt == 0.1875


def test_merging_joins_what_both_found_and_halves_what_only_the_first_found():
    first = [
        Detection("cat", 0.9, (0, 0, 100, 100)),
        Detection("dog", 0.8, (200, 0, 300, 100)),
        Detection("cat", 0.4, (400, 0, 500, 100)),
    ]
    better = [Detection("cat", 0.7, (200, 0, 300, 100)), Detection("cat", 0.3, (8, 0, 108, 100))]
    assert merged(first, better, 0.25) == [
        Detection("cat", 0.9, (2, 0, 102, 100)),
        better[0],
        Detection("dog", 0.4, (200, 0, 300, 100)),
    ]
    assert merged([], better, 0.25) == better
