from pathlib import Path

import pytest

from infida.node.audits.agreement import agreement, compare, drawn, is_sure_of_something
from infida.node.audits.evidence import Evidence, Saved
from infida_base import chance, clock
from infida_models.evaluation.accuracy import box_in_shares, mean_precision
from infida_models.evaluation.samples import Annotation, Sample
from infida_models.vision.results import ClassScore, Detection, ImageSize, Prediction

LISTED = {"small": 30.0, "between": 40.0, "medium": 50.0, "large": 60.0}


def seen(*boxes, side=100):
    """Each box is its score and its left edge, and perhaps its label."""
    k = side / 100
    found = [
        Detection(*(label or ["cat"]), score, (left * k, 0, (left + 8) * k, 8 * k))
        for score, left, *label in sorted(boxes, reverse=True)
    ]
    return Prediction(ImageSize(side, side), found)


def percent(large, other):
    return agreement([compare(large, other)] * 2).percent


def evidence():
    chance.seed(0)
    found = Evidence(Saved())
    found.adopt(LISTED, dict.fromkeys(LISTED, "file"))
    return found


def add(found, frames, **shares):
    for _ in range(frames):
        found.add("large", {name: drawn(share) for name, share in shares.items()})
    return dict(found.in_use)


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (seen((0.9, 0), (0.2, 20)), 100),
        (seen((0.9, 0), (0.2, 20), side=300), 100),
        (seen((0.9, 0)), 50),
        (seen((0.9, 0), (0.9, 20, "dog")), 25),
        (seen((0.95, 0), (0.85, 0), (0.3, 20)), 100 * (1 + 2 / 3) / 2),
        (seen((0.99, 40), (0.9, 0), (0.2, 20)), 100),
        (seen(), 0),
    ],
    ids=["all", "shrunk", "half", "wrong class", "twice", "doubted object", "nothing"],
)
def test_agreement_counts_against_the_sure_boxes(other, expected):
    assert percent(seen((0.9, 0), (0.8, 20), (0.2, 40)), other) == pytest.approx(expected)


def test_agreement_is_close_to_cocos_average_precision():
    chance.seed(1)
    large = seen(*((0.9, left) for left in range(0, 50, 10)))
    answers = [
        seen(
            *((chance.draw() ** 0.5, left) for left in range(0, 50, 10) if chance.draw() < 0.8),
            *((chance.draw() ** 2, left) for left in range(50, 90, 10)),
        )
        for _ in range(100)
    ]
    truth = tuple(Annotation("cat", box_in_shares(large, box)) for box in large.detections)
    exact = 100 * mean_precision([Sample(Path(), truth)] * 100, answers)
    assert agreement([compare(large, each) for each in answers]).percent == pytest.approx(
        exact, abs=3
    )


def test_classifiers_agree_on_their_best_class():
    def says(label, score=0.9):
        return Prediction(ImageSize(1, 1), [], [ClassScore(label, score)])

    frames = [compare(says("cat"), says(label, 0.2)) for label in ("cat", "cat", "cat", "dog")]
    assert agreement(frames).percent == 75
    assert is_sure_of_something(says("cat")) and not is_sure_of_something(says("cat", 0.4))


def test_the_margin_holds_the_truth_about_nineteen_times_in_twenty():
    chance.seed(2)
    trials = [agreement([drawn(0.6) for _ in range(60)]) for _ in range(300)]
    assert 0.93 < sum(abs(each.percent - 60) < 2 * each.error for each in trials) / 300 < 0.99


def test_little_evidence_leaves_the_catalog_and_more_moves_further():
    found = evidence()
    assert add(found, 9, small=1) == {}
    assert 50 < add(found, 1, small=1)["small"] < 55
    assert add(found, 70, small=1)["small"] > 59.5


def test_a_variant_that_never_ran_lies_between_its_neighbours():
    in_use = add(evidence(), 200, small=0.2, medium=0.9)
    assert in_use["between"] == pytest.approx((in_use["small"] + in_use["medium"]) / 2, abs=0.1)
    assert in_use["small"] < 16 and 50 < in_use["medium"] < in_use["large"] == 60


def test_a_smaller_variant_that_does_better_counts_as_equal():
    in_use = add(evidence(), 200, small=0.9, medium=0.6)
    assert in_use["small"] == in_use["between"] == in_use["medium"]


def test_a_large_model_that_misses_what_others_see_is_no_judge():
    found = evidence()
    for _ in range(30):
        found.add_missed()
        found.add_missed()
        in_use = add(found, 1, small=1)
    assert found.is_blind and in_use == {}
    assert add(found, 30, small=1)["small"] > 59


def test_a_steady_scene_rarely_changes_what_is_in_use_and_never_warns():
    found, values = evidence(), set()
    add(found, 200, small=0.5, medium=0.8)
    for _ in range(600):
        values.add(tuple(add(found, 1, small=0.5, medium=0.8).items()))
        assert not found.fallen()
    assert len(values) <= 5


def test_a_slow_fall_is_noticed_too():
    found = evidence()
    for share in range(95, 60, -1):
        add(found, 15, small=share / 100)
    assert found.fallen()["small"] > 85


def test_all_lapses_with_the_large_model():
    found = evidence()
    add(found, 60, small=1)
    assert not found.adopt(LISTED, dict.fromkeys(LISTED, "file")) and found.in_use
    assert found.adopt(LISTED, dict.fromkeys(LISTED, "file") | {"large": "another"})
    assert (found.in_use, found.frames) == ((), 0)


def test_a_corrected_catalog_applies_at_once():
    found = evidence()
    add(found, 80, small=1)
    found.adopt(LISTED | {"large": 70.0}, dict.fromkeys(LISTED, "file"))
    assert dict(found.in_use)["small"] > 69


def test_a_short_lack_of_the_large_model_loses_nothing_and_a_lasting_one_starts_again():
    found = evidence()
    before = add(found, 80, small=1)
    for _ in range(9):
        found.add("medium", {"small": drawn(0)})
    assert add(found, 1, small=1) == before and found.frames == 81
    for _ in range(10):
        found.add("medium", {"small": drawn(0)})
    assert (found.large, found.frames) == ("medium", 1)


def test_a_fall_is_a_problem_for_a_week_after_the_last_good_day(monkeypatch):
    found = evidence()
    for day, share, is_fallen in (0, 1, False), (6, 0.97, False), (8, 0.5, True), (16, 0.5, False):
        monkeypatch.setattr(clock, "wall", lambda day=day: day * 86_400.0)
        add(found, 100, small=share)
        assert bool(found.fallen()) == is_fallen, day


def test_the_record_of_a_variant_that_no_longer_runs_lapses():
    found = evidence()
    add(found, 80, small=0.5, medium=1)
    assert add(found, 70, small=0.5)["medium"] < 55 and "medium" not in found.agreements


def test_variants_that_the_catalog_lists_as_equal_get_their_mean():
    found = evidence()
    found.adopt(LISTED | {"between": 30.0}, dict.fromkeys(LISTED, "file"))
    in_use = add(found, 200, small=1, between=0)
    assert in_use["small"] == in_use["between"] == pytest.approx(30, abs=1)
