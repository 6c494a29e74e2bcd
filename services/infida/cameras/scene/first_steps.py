"""Guessing where an object has gone that was seen only once, so that its speed is unknown.

The nearest box is the wrong one for a fast object, and in a row it is often the next object's. So
each possible step is tried on all like objects in its lane. The right step leaves no box that
came from nowhere or went nowhere.
"""

from collections.abc import Sequence

from infida.cameras.scene import boxes
from infida.cameras.scene.shapes import Box

_LONGEST_STEP = 2.3
"""This is in the object's own lengths."""
LIKE_SIZE = 1.3
_FITS = 0.35
"""This is in the object's widths across, and in its heights down."""
_LANE = 0.5
"""This is in the object's sizes."""
# An object may be missed until this share of it is in view.
_IN_VIEW = 0.98


def likeliest_step(
    box: Box, before: Sequence[Box], after: Sequence[Box], view: Box, usual: complex
) -> complex | None:
    """Return the step of the object in `box`, or None if no box in `after` can be its own.

    `before` and `after` are the boxes of its label that no known track explains. Of equally good
    steps, the one nearest to `usual` is taken.
    """
    before, after = (
        [each for each in listed if boxes.size_ratio(box, each, view) <= LIKE_SIZE]
        for listed in (before, after)
    )
    steps = [
        step
        for each in after
        if _lengths(step := boxes.step_between(box, each, view), box, each) <= _LONGEST_STEP
    ]
    if not steps:
        return None
    best, *others = sorted(steps, key=lambda step: abs(step - usual))
    for step in others:
        longer = max(step, best, key=abs)
        lane = [[b for b in listed if _is_in_lane(b, box, longer)] for listed in (before, after)]
        if _explains(step, lane[0], lane[1], view) and not _explains(best, lane[0], lane[1], view):
            best = step
    return best


def _lengths(step: complex, *both: Box) -> float:
    """A narrow object counts as at least as long as a square of its area."""
    return _in_sides(step, *both, least=max(map(boxes.side, both)))


def _in_sides(step: complex, *both: Box, least: float = 1) -> float:
    width = max(least, *(box[2] - box[0] for box in both))
    height = max(least, *(box[3] - box[1] for box in both))
    return abs(complex(step.real / width, step.imag / height))


def _is_in_lane(other: Box, box: Box, step: complex) -> bool:
    offset = boxes.centre(other) - boxes.centre(box)
    return abs((offset * step.conjugate()).imag) <= _LANE * boxes.side(box) * abs(step)


def _explains(step: complex, before: list[Box], after: list[Box], view: Box) -> bool:
    def is_lost(box: Box, move: complex, others: list[Box]) -> bool:
        in_view = boxes.share_within(box, view)
        if boxes.share_within(boxes.moved(box, move), view) < _IN_VIEW * in_view:
            return False
        misses = ((boxes.step_between(box, other, view) - move, other) for other in others)
        return all(_in_sides(miss, box, other) > _FITS for miss, other in misses)

    has_vanished = any(is_lost(box, step, after) for box in before)
    return not has_vanished and not any(is_lost(box, -step, before) for box in after)
