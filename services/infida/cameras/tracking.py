"""Following objects from frame to frame, to report when each appears and leaves.

The well-kept trackers bring a second OpenCV, Matplotlib or an old NumPy, and count in frames.
Here frames are skipped and come at any rate, so this one counts in seconds.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from infida_models.vision.results import Detection

FOLLOWED_SCORE = 0.25
"""A known object is still followed at this score. Starting to follow one takes a higher one."""
_SIGHTINGS_TO_APPEAR = 2
_SECONDS_TO_LEAVE = 2.0
# How far an object may be from where it was expected, in its own sizes.
_REACH = 1.2
_LONGEST_PREDICTION_SECONDS = 1.0
_SAME_OBJECT_OVERLAP = 0.7


@dataclass(frozen=True)
class Event:
    event_type: Literal["appeared", "left"]
    id: int
    label: str
    score: float
    box: tuple[float, float, float, float]
    """Where it was last seen."""


@dataclass(eq=False)
class _Track:
    seen: Detection
    seen_at: float
    label: str
    velocity: complex = 0
    sightings: int = 1
    misses: int = 0
    missed_at: float = math.inf
    id: int | None = None
    """Given once it has appeared."""

    def distance(self, found: Detection, time_s: float) -> float:
        """From where this was expected, in its sizes. Infinite if `found` cannot be this."""
        shared = overlap(self.seen, found)
        # A model may call one object a car in this frame and a truck in the next.
        if found.label != self.label and shared < _SAME_OBJECT_OVERLAP:
            return math.inf
        ahead = min(time_s - self.seen_at, _LONGEST_PREDICTION_SECONDS)
        step = _centre(found) - _centre(self.seen)
        sides = _side(self.seen), _side(found)
        distance = min(abs(step), abs(step - self.velocity * ahead)) / max(sides)
        if distance > _REACH or (max(sides) > 3 * min(sides) and not shared):
            return math.inf
        return distance + abs(math.log(sides[0] / sides[1])) / 2 + (found.label != self.label)

    def move_to(self, found: Detection, time_s: float) -> None:
        self.velocity = (_centre(found) - _centre(self.seen)) / max(time_s - self.seen_at, 1e-3)
        self.seen, self.seen_at, self.misses, self.missed_at = found, time_s, 0, math.inf
        self.sightings += 1

    def event(self, event_type: Literal["appeared", "left"]) -> Event:
        return Event(event_type, self.id or 0, self.label, self.seen.score, self.seen.box)


class Tracker:
    def __init__(self, min_score: float) -> None:
        self._min_score = min_score
        self._tracks: list[_Track] = []
        self._ids = itertools.count(1)

    @property
    def counts(self) -> dict[str, int]:
        """By label, the objects that have appeared and not left."""
        return dict(sorted(Counter(t.label for t in self._tracks if t.id is not None).items()))

    @property
    def is_unsure(self) -> bool:
        """Whether something was just seen for the first time, so the next frame has to decide."""
        return any(track.id is None and not track.misses for track in self._tracks)

    def update(self, detections: Sequence[Detection], time_s: float) -> list[Event]:
        """Takes the detections of an inferred frame, best first."""
        missed = self._match(_one_label_each(detections), time_s)
        events = []
        for track in list(self._tracks):
            if track in missed:
                track.misses, track.missed_at = track.misses + 1, min(track.missed_at, time_s)
                if track.id is None and track.misses > 1:
                    self._tracks.remove(track)
                elif time_s - track.missed_at >= _SECONDS_TO_LEAVE - 1e-6:
                    self._tracks.remove(track)
                    events.append(track.event("left"))
            elif track.id is None and track.sightings >= _SIGHTINGS_TO_APPEAR:
                track.id = next(self._ids)
                events.append(track.event("appeared"))
        return events

    def rescale(self, across: float, down: float) -> None:
        """The stream has changed its size."""
        for track in self._tracks:
            track.seen, track.velocity = track.seen.scaled(across, down), 0

    def _match(self, detections: list[Detection], time_s: float) -> set[_Track]:
        """Move the nearest pairs first, and start tracks for the rest. Returns those not seen."""
        missed, new = set(self._tracks), dict(enumerate(detections))
        pairs = [(t.distance(d, time_s), t, n) for t in self._tracks for n, d in new.items()]
        for distance, track, number in sorted(pairs, key=lambda pair: pair[0]):
            if distance < math.inf and track in missed and number in new:
                missed.remove(track)
                track.move_to(new.pop(number), time_s)
        self._tracks += [
            _Track(found, time_s, found.label)
            for found in new.values()
            if found.score >= self._min_score
        ]
        return missed


def _one_label_each(detections: Sequence[Detection]) -> list[Detection]:
    kept: list[Detection] = []
    for found in detections:
        if all(overlap(found, better) < _SAME_OBJECT_OVERLAP for better in kept):
            kept.append(found)
    return kept


def overlap(first: Detection, second: Detection) -> float:
    """Intersection over union."""
    a, b = first.box, second.box
    across, down = min(a[2], b[2]) - max(a[0], b[0]), min(a[3], b[3]) - max(a[1], b[1])
    shared = max(across, 0) * max(down, 0)
    return shared / (_side(first) ** 2 + _side(second) ** 2 - shared)


def _centre(found: Detection) -> complex:
    left, top, right, bottom = found.box
    return complex(left + right, top + bottom) / 2


def _side(found: Detection) -> float:
    """Of a square with the same area."""
    left, top, right, bottom = found.box
    return max(math.sqrt((right - left) * (bottom - top)), 1)
