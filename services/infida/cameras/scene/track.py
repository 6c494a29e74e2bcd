"""One followed object: where it is expected, and how it takes a new sighting."""

import math
from dataclasses import dataclass, field
from typing import Any

from infida.cameras.scene import boxes
from infida.cameras.scene.events import Event, EventType
from infida.cameras.scene.shapes import Box
from infida_models.vision.results import Detection

_SECONDS_TO_LEAVE = 2.0
# An object may be this far from where it was expected, in multiples of its own size.
REACH = 1.2
# After a guessed step, the next one must fit this well.
_REACH_AFTER_A_GUESS = 0.6
_LONGEST_PREDICTION_SECONDS = 1.5
_SPEED_SMOOTHING_SECONDS = 0.6
_OVERLAP_WEIGHT = 0.5
# A model may call one object a car in this frame and a truck in the next. With this overlap, two
# boxes are one object whatever their labels. Less is enough where a moving object was expected.
SAME_OBJECT_OVERLAP = 0.7
_SAME_MOVING_OBJECT_OVERLAP = 0.45
# An object is parked once its box has kept this overlap with one place for this many seconds.
_PARKED_OVERLAP = 0.75
PARKED_SECONDS = 1.0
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
    """The time when the object was last taken to be there. A skipped frame also counts."""
    visible_at: float
    """This is the same, but the time in which it was hidden does not count."""
    place: Box
    in_place_since: float
    sightings_needed: int
    velocity: complex = 0
    has_jumped: bool = False
    """Whether its first step is a guess, which the next sighting must confirm."""
    sightings: int = 1
    misses: int = 0
    missed_at: float = math.inf
    id: int | None = None
    """The object's number. It is None until the object has appeared."""
    votes: dict[str, float] = field(default_factory=dict)
    """The sum of the scores so far for each label. The label with the highest sum is used.

    One frame is not enough: a head that comes into view may be called a cat for two frames.
    """
    scores: dict[str, float] = field(default_factory=dict)
    """The latest score for each label. Here and in `votes`, weak sightings do not count."""

    @classmethod
    def of(cls, found: Detection, time_s: float, sightings_needed: int) -> "Track":
        box = found.box
        return cls(found, time_s, box, found.label, time_s, time_s, box, time_s, sightings_needed)

    @property
    def is_parked(self) -> bool:
        return self.present_at - self.in_place_since >= PARKED_SECONDS - 1e-6

    def event(self, event_type: EventType, **details: Any) -> Event:
        score = self.scores[self.label]
        return Event(event_type, self.id or 0, self.label, score, self.seen.box, **details)

    def is_due_to_leave(self, time_s: float) -> bool:
        return time_s - self.missed_at >= _SECONDS_TO_LEAVE - 1e-6

    def expected_step(self, time_s: float) -> complex:
        ahead = min(time_s - self.seen_at, _LONGEST_PREDICTION_SECONDS)
        return 0 if self.is_parked else self.velocity * ahead

    def distance(self, found: Detection, time_s: float, view: Box) -> float:
        """Return how far `found` is from where this object was expected, in object sizes.

        A different size or label adds to it. Return infinity if `found` cannot be this object.
        """
        expected = self.expected_step(time_s)
        places = self.box, boxes.moved(self.box, expected)
        shared = max(boxes.overlap(box, found.box) for box in places)
        is_renamed = found.label not in (self.label, self.seen.label)
        if time_s - self.present_at > _LONGEST_GAP_SECONDS or (is_renamed and self.is_parked):
            least_overlap = SAME_OBJECT_OVERLAP
        elif is_renamed:
            least_overlap = _SAME_MOVING_OBJECT_OVERLAP
        else:
            least_overlap = 0.0
        # Something that passes in front of a hidden object must not be taken for that object.
        is_elsewhere = boxes.share_within(found.box, self.place) < _PARKED_OVERLAP
        if shared < least_overlap or (self.is_parked and self.misses > 1 and is_elsewhere):
            return math.inf
        sides = boxes.side(self.box), boxes.side(found.box)
        step = boxes.step_between(self.box, found.box, view)
        from_last, from_expected = abs(step) / max(sides), abs(step - expected) / max(sides)
        if self.has_jumped and self.id is None:
            is_in_reach = from_expected <= _REACH_AFTER_A_GUESS
        elif self.has_jumped and abs(expected) > REACH * max(sides) * (self.misses + 1):
            # A fast object cannot stop at once. The box in its old place is the next object's.
            is_in_reach = from_expected <= REACH
        else:
            is_in_reach = min(from_last, from_expected) <= REACH
        if not is_in_reach or (max(sides) > 3 * min(sides) and not shared):
            return math.inf
        resized = abs(math.log(sides[0] / sides[1]))
        apart = 1 - boxes.overlap(places[1], found.box)
        return from_expected + resized + _OVERLAP_WEIGHT * apart + is_renamed

    def move_to(self, found: Detection, time_s: float, view: Box) -> None:
        box = self.place if self.is_parked and _is_part_of(found.box, self.place) else found.box
        seconds = max(time_s - self.seen_at, 1e-3)
        weight = 1 if self.sightings == 1 else seconds / (seconds + _SPEED_SMOOTHING_SECONDS)
        speed = boxes.step_between(self.box, box, view) / seconds
        self.velocity += weight * (speed - self.velocity)
        if boxes.overlap(box, self.place) < _PARKED_OVERLAP:
            self.place = box
            self.in_place_since = time_s
        self.seen = found
        self.box = box
        self.seen_at = time_s
        self.present_at = self.visible_at = time_s
        self.sightings += 1
        self.misses = 0
        self.missed_at = math.inf

    def vote(self, found: Detection) -> None:
        self.scores[found.label] = found.score
        self.votes[found.label] = self.votes.get(found.label, 0) + found.score
        self.label = max(self.votes, key=self.votes.__getitem__)


def _is_part_of(box: Box, whole: Box) -> bool:
    """Return whether three edges of the box match `whole` and the fourth has moved inwards.

    That happens when one side of an object is hidden.
    """
    width, height = whole[2] - whole[0], whole[3] - whole[1]
    inwards = sorted(
        (edge - before) / (length or 1)
        for edge, before, length in zip(box, whole, (width, height, -width, -height), strict=True)
    )
    is_smaller = boxes.side(box) < 0.96 * boxes.side(whole)
    return is_smaller and inwards[0] > -0.1 and inwards[2] < 0.1 < inwards[3]
