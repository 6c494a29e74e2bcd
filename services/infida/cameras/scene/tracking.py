"""Following objects from frame to frame.

Each track predicts its object's position from its last speed, and the nearest pairs of tracks and
detections are matched first. A track ends when it has been missed for two seconds. The exception is
an object that was parked: while something hides it, those seconds are not counted.

The maintained tracking libraries bring a second OpenCV, Matplotlib or an old NumPy, and they count
in frames. Here frames are skipped and come at any rate, so this tracker counts in seconds.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from infida.cameras.scene import boxes
from infida.cameras.scene.events import Event, EventType
from infida.cameras.scene.shapes import Box
from infida_models.vision.results import Detection

FOLLOWED_SCORE = 0.25
"""A known object is still followed at this score. A new object needs a higher score."""
# A model may give a second box for a part of an object. So a track that starts within another
# object needs more sightings before it appears.
_SIGHTINGS_TO_APPEAR = 2
_SIGHTINGS_WITHIN_ANOTHER = 5
_SECONDS_TO_LEAVE = 2.0
# An object may be this far from where it was expected, in multiples of its own size.
_REACH = 1.2
_LONGEST_PREDICTION_SECONDS = 1.5
_SPEED_SMOOTHING_SECONDS = 0.3
# A model may call one object a car in this frame and a truck in the next. With this overlap, two
# boxes are one object whatever their labels. Less is enough where a moving object was expected.
_SAME_OBJECT_OVERLAP = 0.7
_SAME_MOVING_OBJECT_OVERLAP = 0.45
# An object is parked once its box has kept this overlap with one place for this many seconds.
_PARKED_OVERLAP = 0.75
_PARKED_SECONDS = 1.0
# Another object hides a parked one if it covers this share of it.
_HIDING_SHARE = 0.15
_LONGEST_HIDDEN_SECONDS = 120.0
# After a longer gap in the video, only an object in the very same place is the same object.
_LONGEST_GAP_SECONDS = 10.0


@dataclass(eq=False)
class Track:
    seen: Detection
    seen_at: float
    box: Box
    """The box of `seen`, or the whole object's if it is parked and partly hidden."""
    label: str
    present_at: float
    """The time when the object was last known to be there. A skipped frame also counts."""
    place: Box
    in_place_since: float
    velocity: complex = 0
    sightings: int = 1
    sightings_needed: int = _SIGHTINGS_TO_APPEAR
    misses: int = 0
    missed_at: float = math.inf
    id: int | None = None
    """The object's number. It is None until the object has appeared."""
    scores: dict[str, float] = field(default_factory=dict)
    """The sum of the scores so far for each label. The label with the highest sum is used.

    One frame is not enough: a head that comes into view may be called a cat for two frames.
    """

    @classmethod
    def of(cls, found: Detection, time_s: float) -> "Track":
        track = cls(found, time_s, found.box, found.label, time_s, found.box, time_s)
        track.scores[found.label] = found.score
        return track

    @property
    def is_parked(self) -> bool:
        return self.present_at - self.in_place_since >= _PARKED_SECONDS - 1e-6

    def event(self, event_type: EventType, **details: Any) -> Event:
        seen = self.seen
        return Event(event_type, self.id or 0, self.label, seen.score, seen.box, **details)

    def is_due_to_leave(self, time_s: float) -> bool:
        return time_s - self.missed_at >= _SECONDS_TO_LEAVE - 1e-6

    def distance(self, found: Detection, time_s: float) -> float:
        """Return how far `found` is from where this object was expected, in object sizes.

        A different size or label adds to the distance, as does a track that has not appeared yet.
        Return infinity if `found` cannot be this object.
        """
        ahead = min(time_s - self.seen_at, _LONGEST_PREDICTION_SECONDS)
        expected = self.box if self.is_parked else boxes.moved(self.box, self.velocity * ahead)
        shared = max(boxes.overlap(box, found.box) for box in (self.box, expected))
        is_renamed = found.label not in (self.label, self.seen.label)
        if time_s - self.present_at > _LONGEST_GAP_SECONDS or (is_renamed and self.is_parked):
            least_overlap = _SAME_OBJECT_OVERLAP
        elif is_renamed:
            least_overlap = _SAME_MOVING_OBJECT_OVERLAP
        else:
            least_overlap = 0.0
        # Something that passes in front of a hidden object must not be taken for that object.
        is_elsewhere = boxes.share_within(found.box, self.place) < _PARKED_OVERLAP
        if shared < least_overlap or (self.is_parked and self.misses > 1 and is_elsewhere):
            return math.inf
        sides = boxes.side(self.box), boxes.side(found.box)
        from_last, from_expected = (
            abs(boxes.centre(found.box) - boxes.centre(box)) / max(sides)
            for box in (self.box, expected)
        )
        if min(from_last, from_expected) > _REACH or (max(sides) > 3 * min(sides) and not shared):
            return math.inf
        distance = from_expected + abs(math.log(sides[0] / sides[1])) / 2
        if is_renamed:
            distance += 1
        if self.id is None:
            distance += 0.5
        return distance

    def move_to(self, found: Detection, time_s: float) -> None:
        box = self.place if self.is_parked and _is_part_of(found.box, self.place) else found.box
        seconds = max(time_s - self.seen_at, 1e-3)
        weight = 1 if self.sightings == 1 else seconds / (seconds + _SPEED_SMOOTHING_SECONDS)
        speed = (boxes.centre(box) - boxes.centre(self.box)) / seconds
        self.velocity += weight * (speed - self.velocity)
        if boxes.overlap(box, self.place) < _PARKED_OVERLAP:
            self.place = box
            self.in_place_since = time_s
        self.seen = found
        self.box = box
        self.seen_at = time_s
        self.present_at = time_s
        self.sightings += 1
        self.misses = 0
        self.missed_at = math.inf
        self.scores[found.label] = self.scores.get(found.label, 0) + found.score
        self.label = max(self.scores, key=self.scores.__getitem__)


def _is_part_of(box: Box, whole: Box) -> bool:
    """Return whether three edges of the box match `whole` and the fourth has moved inwards.

    That happens when one side of an object is hidden.
    """
    width, height = whole[2] - whole[0], whole[3] - whole[1]
    inwards = sorted(
        (edge - before) / (length or 1)
        for edge, before, length in zip(box, whole, (width, height, -width, -height), strict=True)
    )
    return inwards[0] > -0.1 and inwards[2] < 0.1 < inwards[3]


class Tracker:
    def __init__(self, min_score: float) -> None:
        self.tracks: list[Track] = []
        self._min_score = min_score
        self._ids = itertools.count(1)

    def needs_a_look(self, time_s: float) -> bool:
        """Return whether this frame must be inferred, to decide if an object appeared or left."""
        return any(
            not track.misses if track.id is None else track.is_due_to_leave(time_s)
            for track in self.tracks
            if track.is_parked or track.misses < 2
        )

    def skipped(self, time_s: float) -> list[Track]:
        """Record a frame that showed no change. Return the tracks that ended."""
        for track in self.tracks:
            if not track.misses:
                track.present_at = time_s
        return self._end([t for t in self.tracks if t.id and t.is_due_to_leave(time_s)])

    def update(
        self, detections: Sequence[Detection], time_s: float, may_be_hidden: Callable[[Track], bool]
    ) -> list[Track]:
        """Update the tracks with an inferred frame's detections. Return the tracks that ended.

        The detections must be sorted best first. `may_be_hidden` judges from the pixels whether a
        parked object that was not found may be hidden.
        """
        missed = self._match(_one_label_each(detections), time_s)
        ended = []
        in_view = [track for track in self.tracks if track not in missed]
        for track in self.tracks:
            if track in missed:
                track.misses += 1
                track.missed_at = min(track.missed_at, time_s)
                if track.id is None:
                    if track.misses > 1:
                        ended.append(track)
                elif _can_wait(track, time_s) and (
                    any(_hides(other, track) for other in in_view) or may_be_hidden(track)
                ):
                    track.missed_at = track.present_at = time_s
                elif track.is_due_to_leave(time_s):
                    ended.append(track)
            elif track.id is None and track.sightings >= track.sightings_needed:
                track.id = next(self._ids)
        return self._end(ended)

    def clear(self) -> list[Track]:
        return self._end(self.tracks)

    def rescale(self, across: float, down: float) -> None:
        """Scale the tracks by these factors, after the stream has changed its size."""
        for track in self.tracks:
            track.seen = track.seen.scaled(across, down)
            track.velocity = 0
            track.box = boxes.scaled(track.box, across, down)
            track.place = boxes.scaled(track.place, across, down)

    def _end(self, ended: list[Track]) -> list[Track]:
        self.tracks = [track for track in self.tracks if track not in ended]
        return ended

    def _match(self, detections: list[Detection], time_s: float) -> set[Track]:
        """Match detections to tracks, nearest pairs first, and start tracks for the rest.

        Return the tracks that got no detection.
        """
        missed = set(self.tracks)
        new = dict(enumerate(detections))
        pairs = [(t.distance(d, time_s), t, n) for t in self.tracks for n, d in new.items()]
        for distance, track, number in sorted(pairs, key=lambda pair: pair[0]):
            if distance < math.inf and track in missed and number in new:
                missed.remove(track)
                track.move_to(new.pop(number), time_s)
        for found in new.values():
            if found.score >= self._min_score:
                track = Track.of(found, time_s)
                if any(
                    _are_nested(found, other.seen) for other in self.tracks if other not in missed
                ):
                    track.sightings_needed = _SIGHTINGS_WITHIN_ANOTHER
                self.tracks.append(track)
        return missed


def _can_wait(track: Track, time_s: float) -> bool:
    return track.is_parked and time_s - track.seen_at < _LONGEST_HIDDEN_SECONDS


def _hides(other: Track, track: Track) -> bool:
    """Return whether `other` arrived later than `track` and covers a part of it.

    A table does not hide the cup that was taken from it, because the table was there first.
    """
    came_later = other.in_place_since > track.in_place_since + _PARKED_SECONDS / 2
    return came_later and boxes.share_within(track.box, other.box) > _HIDING_SHARE


def _are_nested(first: Detection, second: Detection) -> bool:
    shares = boxes.share_within(first.box, second.box), boxes.share_within(second.box, first.box)
    return first.label == second.label and max(shares) >= _SAME_OBJECT_OVERLAP


def _one_label_each(detections: Sequence[Detection]) -> list[Detection]:
    kept: list[Detection] = []
    for found in detections:
        if all(boxes.overlap(found.box, better.box) < _SAME_OBJECT_OVERLAP for better in kept):
            kept.append(found)
    return kept
