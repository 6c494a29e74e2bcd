"""Measuring and comparing boxes."""

import math

from infida.cameras.scene.shapes import Box
from infida_models.vision import overlaps

# A box counts as at least one pixel large.
_LEAST_AREA = 1


def centre(box: Box) -> complex:
    return complex(box[0] + box[2], box[1] + box[3]) / 2


def side(box: Box) -> float:
    """Return the side of a square that has the same area as the box."""
    return math.sqrt(max((box[2] - box[0]) * (box[3] - box[1]), _LEAST_AREA))


def overlap(first: Box, second: Box) -> float:
    return overlaps.intersection_over_union(first, second, _LEAST_AREA)


def share_within(box: Box, other: Box) -> float:
    return overlaps.share_within(box, other, _LEAST_AREA)


def moved(box: Box, step: complex) -> Box:
    return box[0] + step.real, box[1] + step.imag, box[2] + step.real, box[3] + step.imag


def scaled(box: Box, across: float, down: float) -> Box:
    return box[0] * across, box[1] * down, box[2] * across, box[3] * down
