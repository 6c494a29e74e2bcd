"""One object gives one box, however the views cut it."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida_models.catalog import Input, Variant
from infida_models.vision.postprocessing import postprocess
from infida_models.vision.preprocessing import prepare_views
from infida_models.vision.results import Wanted
from tests.models.toys import plain

VARIANT = Variant(name="a", accuracy=1, input=Input(size=64), layout="end-to-end")
VIEWS = {
    (size, tiles): prepare_views(plain("grey", size), VARIANT.framing, tiles)
    for size in [(600, 600), (1500, 450), (450, 1500)]
    for tiles in (False, True)
}


def seen(view, box, score=0.9, label=0):
    """The row of a model that finds as much of the box as the view shows."""
    x1, y1, x2, y2 = np.clip(box, view.window[:2] * 2, view.window[2:] * 2)
    corners = np.array([x1, y1, x2, y2]) * (view.scale * 2) + view.offset * 2
    return [[*corners, score, label]] if x2 - x1 > 3 and y2 - y1 > 3 else []


def found(views, rows_of, **wanted):
    raws = [[np.array(rows_of(view), np.float32).reshape(-1, 6)] for view in views]
    return postprocess(VARIANT, views, raws, Wanted(**wanted))


@given(st.sampled_from([*VIEWS]), st.lists(st.floats(0, 1), min_size=4, max_size=4))
def test_an_object_of_any_size_and_place_gives_its_own_box_once(key, shares):
    (width, height), views = key[0], VIEWS[key]
    (x1, x2), (y1, y2) = sorted(shares[:2]), sorted(shares[2:])
    box = [x1 * (width - 30), y1 * (height - 30), x2 * (width - 30) + 30, y2 * (height - 30) + 30]
    (only,) = found(views, lambda view: seen(view, box)).detections
    # A piece's box that ends within a hundredth of its edge counts as cut.
    assert only.box == pytest.approx(box, abs=7) and only.score == 0.9


def test_tiles_add_what_the_whole_frame_misses():
    small = [[20 + 50 * n, 290, 40 + 50 * n, 310] for n in range(11)]

    def rows_of(view):
        return [row for box in small for row in seen(view, box)] if view.is_tile else []

    boxes = sorted(each.box for each in found(VIEWS[(600, 600), True], rows_of).detections)
    assert np.allclose(boxes, small, atol=0.2)


def test_a_part_that_a_tile_takes_for_an_object_is_dropped_but_another_class_is_not():
    person, head = [50, 50, 250, 550], [100, 60, 200, 180]

    def rows_of(view):
        parts = seen(view, head, 0.8) + seen(view, head, 0.7, label=1) if view.is_tile else []
        return seen(view, person) + parts

    detections = found(VIEWS[(600, 600), True], rows_of).detections
    assert [(each.label, each.box) for each in detections] == [
        ("person", pytest.approx(person, abs=0.2)),
        ("bicycle", pytest.approx(head, abs=0.2)),
    ]


@pytest.mark.parametrize("key", VIEWS)
def test_two_objects_that_overlap_stay_two(key):
    pair = [[300, 280, 340, 320], [310, 280, 350, 320]]
    answer = found(VIEWS[key], lambda view: seen(view, pair[0]) + seen(view, pair[1], 0.8))
    assert np.allclose([each.box for each in answer.detections], pair, atol=0.5)


def test_the_limit_holds_for_all_views_together():
    cells = [[x, y, x + 10, y + 10] for x in range(20, 600, 50) for y in range(20, 600, 50)]

    def rows_of(view):
        return [row for box in cells for row in seen(view, box)] if view.is_tile else []

    for most, count, is_cut in (100, 100, True), (144, 144, False):
        answer = found(VIEWS[(600, 600), True], rows_of, max_detections=most)
        assert (len(answer.detections), answer.truncated) == (count, is_cut)


def test_the_overlap_for_suppression_also_holds_between_views():
    def rows_of(view):
        return seen(view, [300, 280, 340, 320] if view.is_tile else [322, 280, 362, 320])

    views = VIEWS[(600, 600), True]
    assert len(found(views, rows_of, max_overlap=0.45).detections) == 2
    assert len(found(views, rows_of, max_overlap=0.1).detections) == 1


def test_joining_thousands_of_boxes_takes_little_memory():
    corners = np.random.default_rng(0).uniform(5, 55, (3000, 2))
    rows = np.c_[corners, corners + 2, np.full(3000, 0.9), np.zeros(3000)]
    tracemalloc.start()
    try:
        answer = found(VIEWS[(600, 600), True], lambda view: rows, max_detections=3000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert answer.truncated and peak < 30e6
