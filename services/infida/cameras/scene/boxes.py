"""Measuring and comparing boxes."""

import math

from infida.cameras.scene.shapes import Box


def centre(box: Box) -> complex:
    return complex(box[0] + box[2], box[1] + box[3]) / 2


def side(box: Box) -> float:
    """Of a square with the same area."""
    return max(math.sqrt(max((box[2] - box[0]) * (box[3] - box[1]), 0)), 1)


def overlap(first: Box, second: Box) -> float:
    """Intersection over union."""
    shared = _shared_area(first, second)
    return shared / (side(first) ** 2 + side(second) ** 2 - shared)


def share_within(box: Box, other: Box) -> float:
    return _shared_area(box, other) / side(box) ** 2


def moved(box: Box, step: complex) -> Box:
    return box[0] + step.real, box[1] + step.imag, box[2] + step.real, box[3] + step.imag


def scaled(box: Box, across: float, down: float) -> Box:
    return box[0] * across, box[1] * down, box[2] * across, box[3] * down


def _shared_area(a: Box, b: Box) -> float:
    across, down = min(a[2], b[2]) - max(a[0], b[0]), min(a[3], b[3]) - max(a[1], b[1])
    return max(across, 0) * max(down, 0)
