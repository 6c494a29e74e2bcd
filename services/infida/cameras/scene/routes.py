"""One object's way through the zones and across the lines.

A box shakes from frame to frame, and more so when another model answers. So an object has exited a
zone, or crossed a line, only once its feet are clearly beyond it: by a part of its own size. And
one box alone never enters a zone, unless the boxes before and after it agree.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from infida.cameras.scene import boxes, shapes
from infida.cameras.scene.events import Event
from infida.cameras.scene.shapes import Layout, Line, Point, Polygon
from infida.cameras.scene.track import Track

# An object is clearly beyond a shape at this distance, as a share of the object's size. For a
# standing person, this is about a third of the body's width.
_CLEARLY = 0.2
# If a box's height changes by this factor for just one sighting, the model has missed the legs or
# has merged two objects.
_SUDDEN_CHANGE = 1.25
# The same holds if its feet jump away by this many margins, and come back. With fewer frames, an
# object can turn further between two, so the jump must be larger.
_SUDDEN_JUMP, _USUAL_FRAME_SECONDS = 2.0, 0.2
# Two sightings in a zone within this time are an entry, also if the feet were outside between them.
_CONFIRMING_SECONDS = 3.0


@dataclass(frozen=True)
class _Step:
    feet: Point
    height: float
    margin: Point
    """The distance that counts as clearly beyond a shape, in shares of the width and height."""
    time_s: float

    def is_like(self, other: "_Step") -> bool:
        return max(self.height, other.height) <= _SUDDEN_CHANGE * min(self.height, other.height)

    def margins_to(self, other: "_Step") -> float:
        return shapes.margins_between(self.feet, other.feet, self.margin)

    def is_stray(self, before: "_Step", after: "_Step") -> bool:
        if not self.is_like(before) and not self.is_like(after) and after.is_like(before):
            return True
        detour = min(before.margins_to(self), after.margins_to(self))
        return detour > max(before.margins_to(after), _SUDDEN_JUMP)


@dataclass
class _Passage:
    """Where an object is with respect to one line."""

    side: bool
    """The side on which the object was last clearly seen, or else was first seen."""
    stepped_over: bool = False
    """Whether the object's last change of side went between the line's ends, not around them."""


class Route:
    def __init__(self, track: Track) -> None:
        self._track = track
        self._steps: list[_Step] = []
        """The steps that are not yet judged.

        Steps wait here before the object appears, and while one of them is in doubt.
        """
        self._last: _Step | None = None
        self._before_last: _Step | None = None
        self._inside_at: dict[str, float] = {}
        self._entered_at: dict[str, float] = {}
        self._passages: dict[Line, _Passage] = {}

    @property
    def zones(self) -> list[str]:
        return [*self._entered_at]

    @property
    def is_in_doubt(self) -> bool:
        """Whether the next frame is needed to tell if the last box was right."""
        return bool(self._steps) and not self._track.misses

    def add_sighting(self, size: tuple[int, int]) -> None:
        box = self._track.box
        margin = _CLEARLY * boxes.side(box)
        feet = shapes.feet_of(box, size)
        height = (box[3] - box[1]) / size[1]
        margins = margin / size[0], margin / size[1]
        self._steps.append(_Step(feet, height, margins, self._track.seen_at))

    def advance(self, layout: Layout) -> Iterator[Event]:
        while self._steps:
            step, *later = self._steps
            last = self._last
            needs_next = self._zones_entered_by(step, layout) or self._is_sudden(step)
            if needs_next and not later and not self._track.misses:
                return
            del self._steps[0]
            if not (last and later and self._is_sudden(step) and step.is_stray(last, later[0])):
                yield from self._take(step, later[0].feet if later else None, layout)

    def settle(self, layout: Layout) -> Iterator[Event]:
        """Yield the last events when no more sightings will come.

        An object that has stepped over a line counts as crossed, even if not clearly beyond it.
        """
        while self._steps:
            step = self._steps.pop(0)
            yield from self._take(step, self._steps[0].feet if self._steps else None, layout)
        for name, line in layout.lines.items():
            if (passage := self._passages.get(line)) and passage.stepped_over:
                yield self._crossed(name, line, not passage.side)
        self._passages.clear()

    def exit_all(self, until_s: float = math.inf) -> list[Event]:
        exits = self.exits(until_s)
        self._entered_at.clear()
        return exits

    def exits(self, until_s: float = math.inf) -> list[Event]:
        """Return the events if the object is not seen again. No time after `until_s` counts."""
        return [self._exit(name, min(self._track.visible_at, until_s)) for name in self.zones]

    def _zones_entered_by(self, step: _Step, layout: Layout) -> list[str]:
        outside = (name for name in layout.zones if name not in self._entered_at)
        return [name for name in outside if shapes.contains(layout.zones[name], step.feet)]

    def _is_sudden(self, step: _Step) -> bool:
        if (last := self._last) is None:
            return False
        expected = self._expected_at(step.time_s) or last.feet
        jump = shapes.margins_between(expected, step.feet, step.margin)
        frames = max((step.time_s - last.time_s) / _USUAL_FRAME_SECONDS, 1)
        return jump > _SUDDEN_JUMP * frames or not step.is_like(last)

    def _expected_at(self, time_s: float) -> Point | None:
        last, earlier = self._last, self._before_last
        if last is None or earlier is None:
            return None
        share = (time_s - last.time_s) / max(last.time_s - earlier.time_s, 1e-3)
        x, y = (b + share * (b - a) for a, b in zip(earlier.feet, last.feet, strict=True))
        return shapes.within_frame((x, y))

    def _is_confirmed(self, name: str, zone: Polygon, step: _Step, after: Point | None) -> bool:
        """Return whether other sightings agree that the feet have been in the zone."""
        inside_at, self._inside_at[name] = self._inside_at.get(name, -math.inf), step.time_s
        if step.time_s < inside_at + _CONFIRMING_SECONDS:
            return True
        end = after or self._expected_at(step.time_s)
        return end is not None and shapes.touches(
            zone, (self._last.feet if self._last else end, end)
        )

    def _take(self, step: _Step, after: Point | None, layout: Layout) -> Iterator[Event]:
        entered = [
            name
            for name in self._zones_entered_by(step, layout)
            if self._is_confirmed(name, layout.zones[name], step, after)
        ]
        before, self._before_last, self._last = self._last or step, self._last, step
        for name in self.zones:
            if name not in layout.zones or _is_clearly_outside(layout.zones[name], step):
                yield self._exit(name, step.time_s)
                del self._entered_at[name]
        passages = {line: self._pass(line, before, step) for line in {*layout.lines.values()}}
        for name, line in layout.lines.items():
            if passages[line]:
                yield self._crossed(name, line, self._passages[line].side)
        for name in entered:
            self._entered_at[name] = step.time_s
            yield self._track.event("entered", zone=name)

    def _pass(self, line: Line, before: _Step, step: _Step) -> bool:
        """Record a step against one line, and return whether the step completes a crossing."""
        was, side = (shapes.is_on_side(line, each.feet) for each in (before, step))
        passage = self._passages.setdefault(line, _Passage(was))
        if side != was:
            passage.stepped_over = shapes.passes_through(line, before.feet, step.feet)
        if shapes.distance(line, step.feet, step.margin) < 1:
            return False
        self._passages[line] = _Passage(side)
        return side != passage.side and passage.stepped_over

    def _crossed(self, name: str, line: Line, side: bool) -> Event:
        return self._track.event("crossed", line=name, direction=shapes.directions(line)[side])

    def _exit(self, name: str, time_s: float) -> Event:
        seconds = max(time_s - self._entered_at[name], 0)
        return self._track.event("exited", zone=name, duration_s=round(seconds, 1))


def _is_clearly_outside(zone: Polygon, step: _Step) -> bool:
    return not shapes.contains(zone, step.feet) and all(
        shapes.distance(edge, step.feet, step.margin) >= 1 for edge in shapes.edges(zone)
    )
