"""Measuring how much two boxes overlap. Emulated nodes use this module, so it imports no numpy."""

Corners = tuple[float, float, float, float]
"""The left, top, right and bottom edges of a box."""


def intersection_over_union(first: Corners, second: Corners, least_area: float = 0) -> float:
    """Return the area that the boxes share, divided by the area that they cover together.

    The result is 0 if a box has no area. A box smaller than `least_area` counts as that large.
    """
    shared = _shared_area(first, second)
    if not shared:
        return 0.0
    return shared / (_area(first, least_area) + _area(second, least_area) - shared)


def share_within(box: Corners, other: Corners, least_area: float = 0) -> float:
    """Return the share of `box` that lies within `other`.

    The result is 0 if a box has no area. A box smaller than `least_area` counts as that large.
    """
    shared = _shared_area(box, other)
    if not shared:
        return 0.0
    return shared / _area(box, least_area)


def _shared_area(first: Corners, second: Corners) -> float:
    across = min(first[2], second[2]) - max(first[0], second[0])
    down = min(first[3], second[3]) - max(first[1], second[1])
    return across * down if across > 0 and down > 0 else 0.0


def _area(box: Corners, least: float) -> float:
    return max((box[2] - box[0]) * (box[3] - box[1]), least)
