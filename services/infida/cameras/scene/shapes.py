"""Zones, lines and ignored areas. Points are in shares of the upright frame, from its top left."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal

Point = tuple[float, float]
Box = tuple[float, float, float, float]
Line = tuple[Point, Point]
Polygon = tuple[Point, ...]
Direction = Literal["left", "right", "up", "down"]

WHOLE_FRAME: Box = (0, 0, 1, 1)
# A crop leaves this much room around the shapes. Shapes mark where feet are, so the bodies need
# more room above them.
_ROOM_BESIDE = 0.08
_ROOM_ABOVE = 0.25
# Feet at the frame's edge count as just inside the frame. So a shape that ends at the edge still
# contains them.
_INSET = 0.002


@dataclass(frozen=True)
class Layout:
    """The shapes of one camera."""

    zones: Mapping[str, Polygon] = field(default_factory=dict)
    lines: Mapping[str, Line] = field(default_factory=dict)
    ignore: tuple[Polygon, ...] = ()
    crop: Box = WHOLE_FRAME
    """The part of the frame that is looked at."""

    def ignores(self, point: Point) -> bool:
        return any(contains(polygon, point) for polygon in self.ignore)


def feet_of(box: Box, size: tuple[int, int]) -> Point:
    """Return the middle of the box's lower edge, in shares of the frame. `box` is in pixels."""
    return within_frame(((box[0] + box[2]) / 2 / size[0], box[3] / size[1]))


def within_frame(point: Point) -> Point:
    x, y = point
    return min(max(x, _INSET), 1 - _INSET), min(max(y, _INSET), 1 - _INSET)


def contains(polygon: Polygon, point: Point) -> bool:
    x, y = point
    edges_to_the_right = sum(
        (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1)
        for (x1, y1), (x2, y2) in edges(polygon)
    )
    return edges_to_the_right % 2 == 1


def touches(polygon: Polygon, way: Line) -> bool:
    return contains(polygon, way[1]) or any(_cross(way, edge) for edge in edges(polygon))


def margins_between(first: Point, second: Point, unit: Point) -> float:
    return math.hypot((first[0] - second[0]) / unit[0], (first[1] - second[1]) / unit[1])


def edges(polygon: Polygon) -> Iterator[Line]:
    return zip(polygon, (*polygon[1:], polygon[0]), strict=True)


def is_on_side(line: Line, point: Point) -> bool:
    """Return True for a point on one side of the extended line, and False for the other side."""
    return _turn(*line, point) > 0


def passes_through(line: Line, start: Point, end: Point) -> bool:
    """Return whether a step from one side to the other goes between the line's ends."""
    return _turn(start, end, line[0]) * _turn(start, end, line[1]) <= 0


def distance(line: Line, point: Point, unit: Point) -> float:
    """Return the distance from the point to the nearest point of the line.

    `unit` gives the lengths, across and down, that count as a distance of 1.
    """
    start, end, here = (complex(x / unit[0], y / unit[1]) for x, y in (*line, point))
    along = min(max(((here - start) / (end - start)).real, 0), 1)
    return abs(start + along * (end - start) - here)


def directions(line: Line) -> dict[bool, Direction]:
    """Return the name of a crossing's direction for each side on which it can end.

    A crossing gets the same name whichever end of the line comes first.
    """
    (x1, y1), (x2, y2) = line
    if abs(y2 - y1) >= abs(x2 - x1):
        return {y2 > y1: "left", y2 < y1: "right"}
    return {x2 < x1: "up", x2 > x1: "down"}


def crosses_itself(polygon: Polygon) -> bool:
    return any(_cross(*pair) for pair in combinations(edges(polygon), 2))


def _cross(first: Line, second: Line) -> bool:
    (a, b), (c, d) = first, second
    return _turn(a, b, c) * _turn(a, b, d) < 0 and _turn(c, d, a) * _turn(c, d, b) < 0


def area(polygon: Polygon) -> float:
    return abs(math.fsum(_turn((0, 0), *edge) for edge in edges(polygon))) / 2


def crop_around(points: Sequence[Point]) -> Box:
    """Return the part of the frame that shows a person who stands at any of these points."""
    xs, ys = zip(*points, strict=True)
    across = max(min(xs) - _ROOM_BESIDE, 0), min(max(xs) + _ROOM_BESIDE, 1)
    down = max(min(ys) - _ROOM_ABOVE, 0), min(max(ys) + _ROOM_BESIDE, 1)
    # Many models stretch an image to a square, and find nothing in a stretched strip.
    least = max(across[1] - across[0], down[1] - down[0]) / 2
    (left, right), (top, bottom) = _widened(*across, least), _widened(*down, least)
    return left, top, right, bottom


def _widened(start: float, end: float, least: float) -> tuple[float, float]:
    length = max(end - start, least)
    start = min(max((start + end - length) / 2, 0), 1 - length)
    return start, start + length


def _turn(start: Point, end: Point, point: Point) -> float:
    """Return twice the signed area of the triangle that the three points form."""
    (x1, y1), (x2, y2), (x, y) = start, end, point
    return (x2 - x1) * (y - y1) - (y2 - y1) * (x - x1)
