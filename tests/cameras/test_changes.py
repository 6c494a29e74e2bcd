"""Made-up scenes of a minute at five frames a second."""

import cv2
import numpy as np
import pytest

from infida.cameras.scene.changes import LONGEST_SKIP_SECONDS, Changes, thumbnail_size
from infida.cameras.scene.shapes import Layout

BLOCKS = np.random.default_rng(0).integers(50, 170, (18, 32), np.uint8)
SCENE = cv2.resize(BLOCKS, (1280, 720), interpolation=cv2.INTER_NEAREST)


def inferred_times(draw, seconds=60, boxes=lambda time_s: [], ignore=(), doubtful=()):
    changes, times = Changes(Layout(ignore=ignore)), []
    for time_s in np.arange(seconds * 5) / 5:
        frame = draw(SCENE.copy(), time_s)
        thumbnail = cv2.resize(frame, thumbnail_size((1280, 720)), interpolation=cv2.INTER_AREA)
        if changes.matter(thumbnail, time_s):
            changes.inferred(time_s, boxes(time_s), doubtful)
            times.append(time_s)
    return times


def with_clock(frame, time_s):
    text = f"2026-03-01 10:{int(time_s // 60):02}:{int(time_s % 60):02}"
    return cv2.putText(frame, text, (20, 50), cv2.FONT_HERSHEY_SIMPLEX, 1.4, 255, 4)


def with_noise(frame, time_s):
    # Coarse, as a video codec leaves it, so that scaling down does not remove it.
    noise = np.random.default_rng(round(time_s * 5)).normal(0, 14, (180, 320)).astype(np.int16)
    return cv2.add(frame, cv2.resize(noise, (1280, 720), interpolation=0), dtype=cv2.CV_8U)


def at_dusk(frame, time_s):
    return cv2.convertScaleAbs(frame, alpha=1.4 * 0.97**time_s)


def test_a_still_scene_is_inferred_every_few_seconds():
    assert np.diff(inferred_times(lambda frame, _: frame, 20)) == pytest.approx(
        LONGEST_SKIP_SECONDS
    )


@pytest.mark.parametrize("nuisance", [with_clock, with_noise, at_dusk])
def test_a_clock_noise_and_a_slow_change_of_light_add_almost_nothing(nuisance):
    # A still scene takes 20, and a clock that counted would take 60.
    assert len(inferred_times(nuisance)) <= 24


@pytest.mark.parametrize("nuisance", [lambda frame, _: frame, with_clock, with_noise, at_dusk])
def test_a_small_object_is_inferred_within_a_second_of_entering(nuisance):
    def draw(frame, time_s):
        if time_s >= entered:
            # Like a distant person: a thousandth of the image.
            frame[400:445, 600:620] = 255
        return nuisance(frame, time_s)

    # The hardest moment is just after an inference.
    entered = np.inf
    entered = inferred_times(draw, 16)[-1] + 0.1
    assert any(0 < time_s - entered <= 1 for time_s in inferred_times(draw, 18))


@pytest.mark.parametrize(("pixels_a_second", "inferred"), [(0, 2), (40, 20)])
def test_a_small_known_object_is_inferred_as_long_as_it_moves(pixels_a_second, inferred):
    def left(time_s):
        return 600 + round(pixels_a_second * time_s)

    def draw(frame, time_s):
        frame[400:460, left(time_s) : left(time_s) + 24] = 255
        return frame

    def boxes(time_s):
        return [(left(time_s) / 1280, 400 / 720, (left(time_s) + 24) / 1280, 460 / 720)]

    assert len(inferred_times(draw, 4, boxes)) == inferred


@pytest.mark.parametrize("right", [0.75, 1])
def test_changes_in_an_ignored_area_start_no_inference_even_if_it_is_most_of_the_frame(right):
    def with_screen(frame, time_s):
        frame[:, : round(1280 * right)] = 40 * (round(time_s * 5) % 6)
        return frame

    screen = ((0, 0), (right, 0), (right, 1), (0, 1))
    assert inferred_times(with_screen, 10, ignore=(screen,)) == [0, 3, 6, 9]
    assert len(inferred_times(with_screen, 10)) > 20


def test_a_doubtful_object_gets_the_spare_inferences_unless_its_pixels_stay_the_same():
    doubtful = [(0.4, 0.4, 0.6, 0.6)]
    assert len(inferred_times(with_noise, 10, doubtful=doubtful)) in (19, 20)
    assert len(inferred_times(lambda frame, _: frame, 10, doubtful=doubtful)) == 4
