"""Measuring and comparing boxes."""

import math

from infida.cameras.scene.shapes import Box
from infida_models.vision import overlaps

# A box counts as at least one pixel large.
_LEAST_AREA = 1
# A box that ends this near to the view's edge, as a share of the view, may be cut off.
_AT_THE_EDGE = 0.005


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


def step_between(before: Box, after: Box, view: Box) -> complex:
    """Return how far an object has moved. Where the view cuts it off, its other edge counts."""
    moves = []
    for low, high in (0, 2), (1, 3):
        ends = [
            end
            for end in (low, high)
            if not (_is_cut(before, view, end) or _is_cut(after, view, end))
        ] or [low, high]
        moves.append(sum(after[end] - before[end] for end in ends) / len(ends))
    return complex(*moves)


def size_ratio(first: Box, second: Box, view: Box) -> float:
    """Return how many times larger one box is, on the side that differs most and is not cut off."""
    ratio = 1.0
    for low, high in (0, 2), (1, 3):
        lengths = [(max(box[high] - box[low], 1), box) for box in (first, second)]
        (short, shorter), (long, _) = sorted(lengths)
        if not (_is_cut(shorter, view, low) or _is_cut(shorter, view, high)):
            ratio = max(ratio, long / short)
    return ratio


def _is_cut(box: Box, view: Box, edge: int) -> bool:
    length = view[edge % 2 + 2] - view[edge % 2]
    return abs(box[edge] - view[edge]) <= _AT_THE_EDGE * length
