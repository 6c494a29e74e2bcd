from pathlib import Path

import pytest

from infida.node.audits.agreement import agreement, compare, drawn, is_sure_of_something, luck
from infida.node.audits.certainty import Certainty
from infida.node.audits.estimates import Listing
from infida.node.audits.evidence import Evidence, Saved
from infida_base import chance, clock
from infida_models.evaluation.accuracy import box_in_shares, mean_precision
from infida_models.evaluation.samples import Annotation, Sample
from infida_models.vision.results import ClassScore, Detection, ImageSize, Prediction

LISTED = {"small": 30.0, "between": 40.0, "medium": 50.0, "large": 60.0}
TILES = "\ttiles"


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


def listings(listed=LISTED, files=(), kin=()):
    return {
        name + form: Listing(points, dict(files).get(name, "file"), name in kin or None)
        for name, points in listed.items()
        for form in ("", TILES)
    }


def evidence(**options):
    chance.seed(0)
    found = Evidence(Saved())
    found.adopt(listings(**options))
    return found


def add(found, frames, reference="large", **shares):
    """A name that ends with an underscore stands for the form with tiles."""
    for _ in range(frames):
        draws = luck()
        counts = {name.replace("_", TILES): drawn(share, draws) for name, share in shares.items()}
        found.add(reference, counts)
    return dict(found.in_use.plain)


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
    assert 85 < add(found, 1, small=1)["small"] < 92
    assert add(found, 70, small=1)["small"] > 99


def test_a_variant_that_never_ran_lies_between_its_neighbours():
    in_use = add(evidence(), 200, small=0.2, medium=0.9)
    assert in_use["between"] == pytest.approx((in_use["small"] + in_use["medium"]) / 2, abs=0.1)
    assert in_use["small"] < 26 and 84 < in_use["medium"] < in_use["large"] == 100


def test_variants_are_ranked_as_they_are_measured():
    in_use = add(evidence(), 200, small=0.9, medium=0.6)
    assert in_use["small"] - in_use["medium"] == pytest.approx(30, abs=5)


@pytest.mark.parametrize("large", [35.0, 60.0, 95.0])
def test_a_lead_does_not_depend_on_the_large_models_figure_in_the_catalog(large):
    in_use = add(evidence(listed={"small": 30.0, "large": large}), 200, small=0.85)
    assert in_use["large"] - in_use["small"] == pytest.approx(15, abs=3)


def test_tiles_count_only_where_they_clearly_gain():
    found = evidence()
    shares = {"small": 0.3, "small_": 0.8, "medium": 0.7, "medium_": 0.71, "large": 0.8}
    plain = add(found, 200, "large" + TILES, **shares)
    tiled = dict(found.in_use.tiled)
    assert tiled.keys() == {"small", "large"}
    assert (tiled["small"], plain["large"], tiled["large"]) == pytest.approx((80, 80, 100), abs=6)


@pytest.mark.parametrize(
    ("small_agrees", "reference_agrees", "kin", "expected"),
    [(0.8, 1, True, 97), (0.8, 0.5, True, 58), (0.8, 0.5, False, 97), (0, 0, True, 97)],
    ids=["truly stronger", "misses half", "no model", "a broken rival"],
)
def test_the_references_kin_lose_what_it_misses_of_a_good_rivals_objects(
    small_agrees, reference_agrees, kin, expected
):
    found, reference = evidence(kin=["large"] * kin), "large" + TILES
    for _ in range(60):
        found.add_reversed(reference, {"small": drawn(reference_agrees)})
        in_use = add(found, 1, reference, small=small_agrees, large=0.97)
    assert in_use["large"] == pytest.approx(expected, abs=7)


def test_only_the_boxes_that_clients_get_count():
    found = evidence()
    for _ in range(60):
        found.add(
            "large", {"small": compare(seen((0.9, 0), (0.8, 20)), seen((0.6, 0), (0.02, 20)))}
        )
    assert found.agreements["small"].percent == 100
    assert found.follow_min_score(0.25)
    assert (
        found.agreements["small"].percent == 50 == pytest.approx(dict(found.in_use.plain)["small"])
    )
    assert found.with_all_boxes("small").percent == 100 and not found.fallen()


def test_frames_of_release_0_2_0_count_beside_new_ones():
    earlier = (2, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1) + (0,) * 10
    frames = [earlier, compare(seen((0.9, 0), (0.8, 20)), seen((0.95, 0), (0.06, 20)))]
    assert (agreement(frames).percent, agreement(frames, 0.25).percent) == (100, 50)


def test_estimates_stay_in_use_while_a_new_reference_takes_over():
    found = evidence()
    before = add(found, 80, small=0.9)
    assert add(found, 15, "large" + TILES, small=0.3) == before
    assert add(found, 10, "large" + TILES, small=0.3)["small"] < 50


@pytest.mark.parametrize(
    ("scores", "min_score", "expected"),
    [
        ([0.6] + [0.2] * 15, 0.25, True),
        ([0.6] + [0.2] * 15, 0.01, False),
        ([0.9] * 4 + [0.2] * 15, 0.25, False),
        ([0.1] * 5, 0.25, False),
    ],
    ids=["doubts most", "clients get them", "sure of many", "clutter"],
)
def test_the_reference_knows_when_it_hardly_sees_a_scene(scores, min_score, expected):
    certainty = Certainty([])
    for _ in range(20):
        certainty.add(seen(*((score, 0) for score in scores)))
    assert certainty.misses_most(min_score) == expected


def test_a_large_model_that_misses_what_others_see_is_not_preferred_to_them():
    found = evidence()
    for _ in range(30):
        found.add_missed()
        found.add_missed()
        in_use = add(found, 1, small=0.7)
    assert found.is_blind and in_use["large"] < 50 < in_use["small"]
    in_use = add(found, 30, small=0.7)
    assert not found.is_blind and in_use["large"] > in_use["small"]


def test_a_large_model_that_never_sees_anything_gives_no_estimate():
    found = evidence()
    for _ in range(30):
        found.add_missed()
    assert found.is_blind and found.in_use.by_form() == {}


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
    assert not found.adopt(listings()) and found.in_use.plain
    assert found.adopt(listings(files={"large": "another"}))
    assert (found.in_use, found.frames) == (((), ()), 0)


def test_a_variant_that_is_added_to_the_catalog_gets_a_figure_at_once():
    found = evidence()
    add(found, 80, small=0.6)
    found.adopt(listings(LISTED | {"new": 45.0}))
    assert dict(found.in_use.plain)["new"] == pytest.approx(80, abs=5)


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
    assert add(found, 70, small=0.5)["medium"] < 90 and "medium" not in found.agreements


def test_variants_that_the_catalog_lists_as_equal_are_told_apart():
    in_use = add(evidence(listed=LISTED | {"between": 30.0}), 200, small=1, between=0)
    assert (in_use["small"], in_use["between"]) == pytest.approx((100, 0), abs=1)
