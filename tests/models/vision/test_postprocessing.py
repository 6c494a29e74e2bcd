import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida_models.catalog import Variant
from infida_models.vision.layouts.base import Candidates
from infida_models.vision.postprocessing import postprocess
from infida_models.vision.preprocessing import Prepared
from infida_models.vision.results import MAX_DETECTIONS, Detection, Wanted
from infida_models.vision.suppression import suppress

VARIANT = Variant(name="a", accuracy=1, input={"size": 64}).placed(None, ("cat", "dog"))
HALVED = Prepared(
    np.empty((64, 64)), (128, 64), scale=(0.5, 0.5), offset=(0, 16), window=(0, 0, 128, 64)
)


def prediction(rows, variant=VARIANT, **wanted):
    return postprocess(variant, [HALVED], [[np.array(rows, np.float32)]], Wanted(**wanted))


def detections(rows, **wanted):
    return prediction(rows, **wanted).detections


@given(st.integers(0, 2**32 - 1), st.integers(1, 200))
def test_suppression_agrees_with_opencv(seed, count):
    random = np.random.default_rng(seed)
    corners, sides = random.uniform(0, 60, (count, 2)), random.uniform(5, 50, (count, 2))
    scores, classes = random.permutation(count) + 1.0, random.integers(0, 3, count)
    found = Candidates(np.hstack([corners, corners + sides]), scores, classes)
    kept, cut_score = suppress(found, 0.45, count)
    expected = cv2.dnn.NMSBoxesBatched(np.hstack([corners, sides]), scores, classes, 0, 0.45)
    assert (kept.scores.tolist(), cut_score) == (scores[expected].tolist(), 0)


def test_a_class_number_without_a_name_is_left_out_and_logged_once(caplog):
    variant = VARIANT.model_copy(update={"name": "from-one", "layout": "end-to-end"})
    rows = np.array([[8, 20, 40, 32, 0.9, 2], [8, 20, 40, 32, 0.8, 1]], np.float32)
    for _ in range(2):
        found = detections(rows, variant=variant)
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
    found = prediction(rows)
    assert len(found.detections) == MAX_DETECTIONS and found.truncated


@pytest.mark.parametrize("layout", ["yolov5", "end-to-end"])
@pytest.mark.parametrize(("most", "is_cut"), [(399, True), (400, False), (3000, False)])
def test_a_list_says_that_it_was_cut_only_if_it_was(layout, most, is_cut):
    cells = [(x, y) for x in range(0, 40, 2) for y in range(20, 40)]
    rows = [[x + 0.5, y + 0.5, 1, 1, 1, 0.5, 0] for x, y in cells]
    if layout == "end-to-end":
        rows = [[x, y, x + 1, y + 1, 0.5, 0] for x, y in cells]
    found = prediction(rows, VARIANT.model_copy(update={"layout": layout}), max_detections=most)
    assert (len(found.detections), found.truncated) == (min(most, 400), is_cut)


def test_boxes_that_only_count_for_the_doubt_do_not_make_a_list_cut():
    rows = [[x + 0.5, 20.5, 1, 1, 1, 0.9 if x < 2 else 0.1, 0] for x in range(9)]
    found = prediction(rows, max_detections=2, with_doubt=True)
    assert len(found.detections) == 2 and not found.truncated


def test_an_object_behind_thousands_of_better_candidates_is_not_lost_silently():
    rows = [[10, 30, 8, 8, 1, 0.9, 0]] * 5000 + [[50, 30, 8, 8, 1, 0.5, 0]]
    assert prediction(rows).truncated
    found = prediction(rows, max_detections=600)
    assert len(found.detections) == 2 and not found.truncated


@pytest.mark.parametrize(("max_overlap", "boxes"), [(None, 1), (0.5, 1), (0.7, 2), (1, 2)])
def test_the_overlap_for_suppression_can_be_set(max_overlap, boxes):
    rows = [[20, 30, 20, 10, 1, 0.9, 0], [25.8, 30, 20, 10, 1, 0.8, 0]]
    assert len(detections(rows, max_overlap=max_overlap)) == boxes
