"""The objects in front of one camera: from detections to events and counts."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from infida.cameras.scene import boxes
from infida.cameras.scene.events import Event
from infida.cameras.scene.routes import Route
from infida.cameras.scene.shapes import Layout, directions
from infida.cameras.scene.track import Track
from infida.cameras.scene.tracking import Tracker
from infida_models.vision.results import Detection


@dataclass(frozen=True)
class Counts:
    in_view: dict[str, int]
    """For each label, the number of objects that have appeared and have not left."""
    zones: dict[str, dict[str, int]]
    """For each zone and label, the number of objects in the zone."""
    lines: dict[str, dict[str, int]]
    """For each line and direction, the number of crossings so far."""


class Objects:
    def __init__(self, layout: Layout, min_score: float) -> None:
        self.layout = layout
        """The caller may replace the layout. Objects then exit the zones that were removed."""
        self._tracker = Tracker(min_score)
        self._size = (0, 0)
        self._routes: dict[Track, Route] = {}
        self._crossings = Counter[tuple[str | None, str | None]]()

    @property
    def tracks(self) -> Sequence[Track]:
        return self._tracker.tracks

    @property
    def counts(self) -> Counts:
        routes = self._routes.items()
        return Counts(
            _by_label(track for track in self.tracks if track.id is not None),
            {z: _by_label(t for t, route in routes if z in route.zones) for z in self.layout.zones},
            {
                name: {way: self._crossings[name, way] for way in directions(line).values()}
                for name, line in self.layout.lines.items()
            },
        )

    def needs_a_look(self, time_s: float) -> bool:
        has_shapes = bool(self.layout.zones or self.layout.lines)
        in_doubt = has_shapes and any(route.is_in_doubt for route in self._routes.values())
        return in_doubt or self._tracker.needs_a_look(time_s)

    def skipped(self, time_s: float) -> list[Event]:
        return self._counted(self._leave(self._tracker.skipped(time_s)))

    def update(
        self,
        detections: Sequence[Detection],
        size: tuple[int, int],
        time_s: float,
        may_be_hidden: Callable[[Track], bool] = lambda track: False,
    ) -> list[Event]:
        """Update the objects with the detections of an inferred frame, and return the events.

        The detections must be sorted best first, with boxes in pixels of `size`.
        """
        if self.tracks and size != self._size:
            self._tracker.rescale(size[0] / self._size[0], size[1] / self._size[1])
        self._size = size
        known = {track for track in self.tracks if track.id is not None}
        view = boxes.scaled(self.layout.crop, *size)
        events = self._leave(self._tracker.update(detections, time_s, view, may_be_hidden))
        for track in self.tracks:
            route = self._routes.setdefault(track, Route(track))
            if not track.misses:
                route.add_sighting(size)
            if track.id is not None:
                if track not in known:
                    events.append(track.event("appeared"))
                events += route.advance(self.layout)
        return self._counted(events)

    def settle(self, until_s: float = math.inf) -> list[Event]:
        """Return the last events when the frames stop. Objects exit their zones, and do not leave.

        No time after `until_s` counts for a stay.
        """
        events: list[Event] = []
        for track, route in self._routes.items():
            if track.id is not None:
                events += [*route.settle(self.layout), *route.exit_all(until_s)]
        return self._counted(_interrupted(events))

    def clear(self) -> list[Event]:
        """Make every object leave, because the camera is no longer watched. Return the events."""
        return self._counted(_interrupted(self._leave(self._tracker.clear())))

    def owed(self) -> list[Event]:
        """Return the events that would end every stay in a zone now, and change nothing."""
        return _interrupted(event for route in self._routes.values() for event in route.exits())

    def _leave(self, ended: Iterable[Track]) -> list[Event]:
        events: list[Event] = []
        for track in ended:
            route = self._routes.pop(track)
            if track.id is not None:
                events += [*route.settle(self.layout), *route.exit_all()]
                events.append(track.event("left"))
        return events

    def _counted(self, events: list[Event]) -> list[Event]:
        self._crossings.update((event.line, event.direction) for event in events if event.line)
        return events


def _interrupted(events: Iterable[Event]) -> list[Event]:
    ends = "exited", "left"
    return [replace(e, interrupted=True) if e.event_type in ends else e for e in events]


def _by_label(tracks: Iterable[Track]) -> dict[str, int]:
    return dict(sorted(Counter(track.label for track in tracks).items()))
