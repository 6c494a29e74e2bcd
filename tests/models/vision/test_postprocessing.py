import cv2
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from infida_models.catalog import Variant
from infida_models.vision.layouts.base import Candidates
from infida_models.vision.postprocessing import MAX_DETECTIONS, postprocess, suppress
from infida_models.vision.preprocessing import Prepared
from infida_models.vision.results import Detection

VARIANT = Variant(name="a", accuracy=1, input={"size": 64}).placed(None, ("cat", "dog"))
HALVED = Prepared(np.empty(0), size=(128, 64), scale=(0.5, 0.5), offset=(0, 16))


def detections(rows, min_score=0.25, classes=None):
    return postprocess(VARIANT, HALVED, [np.array(rows, np.float32)], min_score, classes).detections


@given(st.integers(0, 2**32 - 1), st.integers(1, 200))
def test_suppression_agrees_with_opencv(seed, count):
    random = np.random.default_rng(seed)
    corners, sides = random.uniform(0, 60, (count, 2)), random.uniform(5, 50, (count, 2))
    scores, classes = random.permutation(count) + 1.0, random.integers(0, 3, count)
    kept = suppress(Candidates(np.hstack([corners, corners + sides]), scores, classes), 0.45)
    expected = cv2.dnn.NMSBoxesBatched(np.hstack([corners, sides]), scores, classes, 0, 0.45)
    assert kept.tolist() == list(expected)


def test_a_class_number_without_a_name_is_left_out_and_logged_once(caplog):
    variant = VARIANT.model_copy(update={"name": "from-one", "layout": "end-to-end"})
    rows = np.array([[8, 20, 40, 32, 0.9, 2], [8, 20, 40, 32, 0.8, 1]], np.float32)
    for _ in range(2):
        found = postprocess(variant, HALVED, [rows], 0.25, None).detections
        assert [each.label for each in found] == ["dog"]
    (message,) = caplog.messages
    assert message.startswith("from-one found a class that has no name")


def test_boxes_come_back_clipped_in_the_images_pixels_best_first():
    assert detections([[10, 30, 10, 10, 0.5, 1, 0], [60, 20, 20, 20, 0.9, 0, 1]]) == [
        Detection("dog", 0.9, (100, 0, 128, 28)),
        Detection("cat", 0.5, (10, 18, 30, 38)),
    ]


def test_a_task_sees_only_its_classes():
    found = detections([[10, 30, 10, 10, 1, 0.9, 0.4]], classes=frozenset({"dog"}))
    assert [each.label for each in found] == ["dog"]


def test_broken_rows_and_boxes_in_the_padding_are_dropped():
    broken = [[10, 30, np.inf, 10, 1, 1, 1], [np.nan] * 7, [10, 5, 4, 4, 1, 1, 1]]
    assert detections(broken, min_score=0) == []


def test_the_number_of_detections_is_bounded():
    rows = [[x + 0.5, y + 16.5, 1, 1, 1, 0.5, 0.5] for x in range(64) for y in range(32)]
    assert len(detections(rows)) == MAX_DETECTIONS
