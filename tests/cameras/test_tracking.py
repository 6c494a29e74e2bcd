"""Made-up walks with known counts, as boxes in a frame of 1000×600."""

import random
from itertools import pairwise

import pytest

from infida.cameras.scene.objects import Objects
from infida.cameras.scene.shapes import Layout
from infida_models.vision.results import Detection

SIZE = 1000, 600
SHOP = Layout({"till": ((0.7, 0), (1, 0), (1, 1), (0.7, 1))}, {"middle": ((0.5, 0), (0.5, 1))})


def thing(x, label="car", score=0.9, y=0):
    return Detection(label, score, (x, y, x + 100, y + 100))


def person(x, y=500, height=240):
    """With the feet at this point."""
    return Detection("person", 0.9, (x - 40, y - height, x + 40, y))


def walk(*stops, step=30):
    """From each x to the next."""
    legs = (range(a, b, step if b > a else -step) for a, b in pairwise(stops))
    return [[person(x)] for leg in legs for x in leg]


def run(frames, layout=SHOP, fps=5):
    objects = Objects(layout, 0.4)
    return [
        (number, event)
        for number, found in enumerate(frames)
        for event in objects.update(found, SIZE, number / fps)
    ]


def events_of(frames, fps=5):
    return [(n, e.event_type, e.id, e.label) for n, e in run(frames, Layout(), fps)]


def story(frames, layout=SHOP):
    """What happened, until all have left."""
    events = run([*frames, *[[]] * 12], layout)
    return [f"{e.event_type} {e.direction or e.zone or e.id}" for _, e in events]


def shaken(frames, pixels, seed=0):
    chance = random.Random(seed)

    def shake(found):
        box = tuple(edge + chance.uniform(-pixels, pixels) for edge in found.box)
        return Detection(found.label, found.score, box)

    return [[*map(shake, found)] for found in frames]


def test_a_fast_object_appears_once_and_leaves_two_seconds_after_it_was_missed():
    frames = [[thing(110 * n)] for n in range(10)] + [[]] * 15
    assert events_of(frames) == [(1, "appeared", 1, "car"), (20, "left", 1, "car")]


def test_one_false_box_and_a_weak_object_are_no_events():
    assert events_of([[thing(0)], [], [], *[[thing(0, score=0.3)]] * 20]) == []


def test_gaps_weak_scores_and_a_second_label_do_not_make_a_new_object():
    both = [thing(0), thing(2, "truck", 0.5)]
    frames = [both, both, *[[]] * 8, [thing(0, "truck")], *[[thing(0, score=0.3)]] * 30]
    assert events_of(frames) == [(1, "appeared", 1, "car")]


def test_an_object_has_the_label_that_it_was_given_most():
    frames = walk(100, 650)
    frames[:2] = [[Detection("cat", 0.5, found.box)] for (found,) in frames[:2]]
    assert [(e.event_type, e.id, e.label) for _, e in run(frames)][1:] == [("crossed", 1, "person")]


@pytest.mark.parametrize(("frames_with_two", "objects"), [(3, 1), (10, 2)])
def test_a_box_within_anothers_is_a_second_object_only_if_it_lasts(frames_with_two, objects):
    frames = [[person(x)] for x in range(100, 700, 20)]
    for number in range(15, 15 + frames_with_two):
        frames[number].append(person(100 + 20 * number, 400, 120))
    assert len({event.id for _, event in run(frames)}) == objects


def test_one_missed_inference_in_a_still_scene_is_no_leaving():
    frames = [[thing(0)], [thing(0)], [], [thing(0)]]
    assert events_of(frames, fps=1 / 3) == [(1, "appeared", 1, "car")]


def test_two_objects_that_pass_each_other_are_counted_as_two():
    objects = Objects(Layout(), 0.4)
    for n in range(20):
        found = [thing(50 * n), thing(950 - 50 * n, y=40), thing(0, "dog", y=500)]
        objects.update(found, SIZE, n / 5)
    assert objects.counts.in_view == {"car": 2, "dog": 1}
    objects.update([], SIZE, 10)
    left = {event.id: event.box[:2] for event in objects.update([], SIZE, 13)}
    assert left == {1: (950, 0), 2: (0, 40), 3: (0, 500)} and objects.counts.in_view == {}


def test_a_visit_gives_its_events_in_order_with_the_time_spent():
    frames = walk(100, 850) + [[person(850)]] * 25 + walk(850, 100)
    assert story(frames) == [
        *("appeared 1", "crossed right", "entered till", "exited till", "crossed left", "left 1")
    ]
    (exited,) = (event for _, event in run(frames) if event.event_type == "exited")
    assert exited.duration_s == pytest.approx(7, abs=0.5)


def test_someone_who_vanishes_in_a_zone_exits_it_as_of_the_last_sighting():
    (*_, (_, exited), (_, left)) = run([[person(800)]] * 16 + [[]] * 12)
    assert (exited.zone, exited.duration_s, left.event_type) == ("till", 3, "left")


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(
    ("then", "crossings"),
    [(walk(500, 650), ["crossed right"]), (walk(500, 300), []), ([], ["crossed right"])],
    ids=["goes on", "goes back", "vanishes there"],
)
def test_someone_who_stands_on_a_line_is_counted_at_most_once(then, crossings, seed):
    frames = shaken(walk(300, 500) + [[person(500)]] * 100 + then, 15, seed)
    assert story(frames) == ["appeared 1", *crossings, "left 1"]


def test_someone_who_stands_on_a_zones_edge_enters_it_once():
    frames = shaken(walk(550, 700) + [[person(700)]] * 100 + walk(700, 550), 15)
    assert story(frames) == ["appeared 1", "entered till", "exited till", "left 1"]


@pytest.mark.parametrize("ends", [((0, 0.5), (1, 0.6)), ((1, 0.6), (0, 0.5))])
def test_a_direction_is_what_the_picture_shows_whichever_end_comes_first(ends):
    frames = [[person(300, y)] for y in (*range(250, 500, 25), *range(500, 250, -25))]
    assert story(frames, Layout(lines={"a": ends}))[1:3] == ["crossed down", "crossed up"]
    upright = Layout(lines={"a": tuple(point[::-1] for point in ends)})
    assert story(walk(100, 900, 100), upright)[1:3] == ["crossed right", "crossed left"]


def test_an_object_is_where_its_feet_are():
    high = Layout({"a": ((0, 0), (1, 0), (1, 0.7), (0, 0.7))}, {"b": ((0.5, 0), (0.5, 0.7))})
    assert story(walk(100, 900), high) == ["appeared 1", "left 1"]


def test_feet_at_the_frames_edge_are_in_a_shape_that_ends_there():
    frames = [[person(x, 600)] for x in range(100, 900, 30)]
    assert story(frames)[1:3] == ["crossed right", "entered till"]


def test_a_crossing_in_the_first_or_the_last_step_counts():
    for xs in (490, 560, 630), (390, 450, 510):
        assert story([[person(x)] for x in xs]) == ["appeared 1", "crossed right", "left 1"]


def test_a_box_that_loses_its_legs_for_a_frame_crosses_nothing():
    frames = [[person(x)] for x in range(100, 600, 30)]
    frames[8] = [person(340, 400, 140)]
    assert story(frames, Layout(lines={"a": ((0, 0.75), (1, 0.75))})) == ["appeared 1", "left 1"]


@pytest.mark.parametrize("seed", range(10))
def test_two_who_pass_each_other_on_the_line_cross_it_both_ways(seed):
    frames = [
        [person(x), person(1000 - x)][: 1 if abs(x - 500) < 35 else 2] for x in range(320, 690, 20)
    ]
    events = [event for _, event in run(shaken(frames, 4, seed)) if event.event_type != "appeared"]
    assert sorted((e.id, e.direction) for e in events) == [(1, "right"), (2, "left")]


def test_a_queue_is_counted_one_by_one():
    frames = [
        [person(x) for x in range(25 * n, 25 * n - 1200, -150) if 40 < x < 960] for n in range(90)
    ]
    told = story(shaken(frames, 5))
    assert told.count("crossed right") == told.count("entered till") == 8 and len(told) == 40


def test_a_parked_car_is_not_reported_again_after_a_van_stood_before_it():
    def van(x):
        return Detection("car", 0.8, (x, 280, x + 260, 520))

    def car(x):
        """What the van leaves of it."""
        left, right = max(720, x + 260 if x < 720 else 0), min(880, x if x > 720 else 880)
        return [Detection("car", 0.9, (left, 380, right, 480))] * (right - left > 60)

    xs = [*range(0, 660, 30), *[660] * 100, *range(660, 0, -30)]
    events = run([car(0)] * 10 + [[*car(x), van(x)] for x in xs] + [car(0)] * 20)
    assert [event.event_type for _, event in events if event.id == 1] == ["appeared", "entered"]
    assert {event.id for _, event in events} == {1, 2}


def test_a_cup_that_is_taken_from_a_table_has_left():
    table, cup = Detection("table", 0.9, (0, 0, 500, 300)), thing(100, "cup", y=100)
    assert events_of([[table, cup]] * 20 + [[table]] * 15)[2:] == [(30, "left", 2, "cup")]


def test_after_a_long_gap_in_the_video_someone_near_is_someone_else():
    objects = Objects(SHOP, 0.4)
    seen = [(440, 0), (440, 0.2), (560, 60), (560, 60.2), (560, 63)]
    events = [e for x, time_s in seen for e in objects.update([person(x)], SIZE, time_s)]
    assert [(e.event_type, e.id) for e in events] == [("appeared", 1), ("appeared", 2), ("left", 1)]


@pytest.mark.parametrize("seed", range(10))
def test_tracks_hold_when_another_model_answers_every_few_frames(seed):
    chance = random.Random(seed)

    def as_a_small_model_sees(found):
        left, top, right, bottom = found.box
        box = left - 12, top + 20, right + 4, bottom - 14
        return Detection(found.label, chance.uniform(0.3, 0.6), box)

    frames = walk(100, 500) + [[person(500)]] * 40 + walk(500, 700) + [[person(700)]] * 40
    frames = [
        [*map(as_a_small_model_sees, found)] if chance.random() < 0.5 else found for found in frames
    ]
    assert story(shaken(frames, 5, seed)) == [
        *("appeared 1", "crossed right", "entered till", "exited till", "left 1")
    ]


def row_of_cars(count, lengths_a_frame, gap, start=0.0, is_cut=False, shake=0):
    """Cars of 100×50 that drive to the right, `gap` lengths from one front to the next."""

    def car(x):
        box = (max(x, 0), 300, min(x + 100, 1000), 350)
        return [Detection("car", 0.9, box)] * (box[2] - box[0] >= (30 if is_cut else 100))

    frames = int((12 + count * gap) / lengths_a_frame) + 2
    fronts = (100 * (start + n * lengths_a_frame - 2) for n in range(frames))
    rows = [[c for k in range(count) for c in car(round(x - 100 * gap * k))] for x in fronts]
    return shaken(rows, shake) + [[]] * 12


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.parametrize("gap", [1.2, 1.5, 2, 2.5, 3.5])
@pytest.mark.parametrize("lengths_a_frame", [0.5, 1, 1.5, 2])
def test_each_of_ten_like_cars_in_a_row_crosses_once(lengths_a_frame, gap, is_cut):
    for start in 0, 0.35, 0.7, 1.1:
        told = story(row_of_cars(10, lengths_a_frame, gap, start, is_cut, shake=2))
        assert [each for each in told if "crossed" in each] == ["crossed right"] * 10, start


def test_two_false_boxes_far_apart_are_no_fast_object():
    assert events_of([[thing(0)], [thing(190)], [], [], []]) == []


@pytest.mark.parametrize("low_by", [8, 40, 90])
@pytest.mark.parametrize("number", [0, 10, 19])
def test_one_bad_box_enters_no_zone(low_by, number):
    frames = [[person(x)] for x in range(100, 500, 20)]
    frames[number] = [person(100 + 20 * number, 500 + low_by)]
    below = Layout({"drive": ((0, 0.84), (1, 0.84), (1, 1), (0, 1))})
    assert story(frames, below) == ["appeared 1", "left 1"]


def test_one_bad_box_crosses_no_line_and_exits_no_zone():
    frames = [[person(420)]] * 20
    frames[10] = [person(560)]
    layout = Layout({"a": ((0, 0), (0.47, 0), (0.47, 1), (0, 1))}, SHOP.lines)
    assert story(frames, layout) == ["appeared 1", "entered a", "exited a", "left 1"]


def test_a_fast_car_enters_a_zone_in_which_it_is_seen_only_once():
    narrow = Layout({"gate": ((0.42, 0), (0.48, 0), (0.48, 1), (0.42, 1))})
    assert story(row_of_cars(1, 2, 1), narrow)[1:3] == ["entered gate", "exited gate"]


def test_an_events_score_and_label_come_from_boxes_that_the_user_sees():
    frames = [[thing(0, "dog", 0.5)], [thing(0, "dog", 0.33)], *[[thing(0, "cat", 0.35)]] * 10]
    events = [event for _, event in run([*frames, *[[]] * 12])]
    assert [(e.event_type, e.label, e.score) for e in events] == [
        *(("appeared", "dog", 0.5), ("left", "dog", 0.5))
    ]
