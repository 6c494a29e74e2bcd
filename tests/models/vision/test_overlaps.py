import pytest

from infida_models.vision.overlaps import intersection_over_union, share_within


def test_the_shared_area_is_divided_by_the_union_or_by_the_first_box():
    assert intersection_over_union((0, 0, 2, 2), (1, 0, 5, 2)) == 0.2
    assert share_within((0, 0, 2, 2), (1, 0, 5, 2)) == 0.5


@pytest.mark.parametrize("measure", [intersection_over_union, share_within])
@pytest.mark.parametrize("box", [(1, 1, 1, 1), (0, 1, 2, 1), (2, 2, 0, 0)])
def test_a_box_without_an_area_overlaps_nothing(measure, box):
    assert measure(box, box) == measure(box, (0, 0, 2, 2)) == 0


@pytest.mark.parametrize("measure", [intersection_over_union, share_within])
def test_a_tiny_box_counts_as_the_least_area(measure):
    box = (0, 0, 0.5, 0.5)
    assert measure(box, box) == 1
    assert measure(box, box, least_area=1) <= 0.25
