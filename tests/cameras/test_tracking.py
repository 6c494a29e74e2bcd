from infida.cameras.tracking import Tracker
from infida_models.vision.results import Detection


def thing(x, label="car", score=0.9, y=0):
    return Detection(label, score, (x, y, x + 100, y + 100))


def events_of(frames, fps=5):
    tracker = Tracker(0.4)
    return [
        (number, event.event_type, event.id, event.label)
        for number, found in enumerate(frames)
        for event in tracker.update(found, number / fps)
    ]


def test_a_fast_object_appears_once_and_leaves_two_seconds_after_it_was_missed():
    frames = [[thing(110 * n)] for n in range(10)] + [[]] * 15
    assert events_of(frames) == [(1, "appeared", 1, "car"), (20, "left", 1, "car")]


def test_one_false_box_and_a_weak_object_are_no_events():
    assert events_of([[thing(0)], [], [], *[[thing(0, score=0.3)]] * 20]) == []


def test_gaps_weak_scores_and_a_second_label_do_not_make_a_new_object():
    both = [thing(0), thing(2, "truck", 0.5)]
    frames = [both, both, *[[]] * 8, [thing(0, "truck")], *[[thing(0, score=0.3)]] * 30]
    assert events_of(frames) == [(1, "appeared", 1, "car")]


def test_one_missed_inference_in_a_still_scene_is_no_leaving():
    frames = [[thing(0)], [thing(0)], [], [thing(0)]]
    assert events_of(frames, fps=1 / 3) == [(1, "appeared", 1, "car")]


def test_two_objects_that_pass_each_other_are_counted_as_two():
    tracker = Tracker(0.4)
    for n in range(20):
        tracker.update([thing(50 * n), thing(950 - 50 * n, y=40), thing(0, "dog", y=500)], n / 5)
    assert tracker.counts == {"car": 2, "dog": 1}
    tracker.update([], 10)
    left = {event.id: event.box[:2] for event in tracker.update([], 13)}
    assert left == {1: (950, 0), 2: (0, 40), 3: (0, 500)} and tracker.counts == {}
