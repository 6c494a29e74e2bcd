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

from infida.cameras.scene import boxes
from infida.cameras.scene.first_steps import LIKE_SIZE, likeliest_step
from infida.cameras.scene.shapes import Box
from infida.cameras.scene.track import PARKED_SECONDS, REACH, SAME_OBJECT_OVERLAP, Track
from infida_models.vision.results import Detection

FOLLOWED_SCORE = 0.25
"""A known object is still followed at this score. A new object needs a higher score."""
# A model may give a second box for a part of an object. So a track that starts within another
# object needs more sightings before it appears.
_SIGHTINGS_TO_APPEAR = 2
_SIGHTINGS_AFTER_A_GUESS = 3
_SIGHTINGS_WITHIN_ANOTHER = 5
# A box within this distance of a known track is taken to be that track's.
_EXPLAINED = 0.9
# Another object hides a parked one if it covers this share of it.
_HIDING_SHARE = 0.15
_LONGEST_HIDDEN_SECONDS = 120.0
# An object that has appeared comes before a new one, unless that is nearer by this many sizes.
_NEW_COST = 0.5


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
                track.present_at = track.visible_at = time_s
        return self._end([t for t in self.tracks if t.id and t.is_due_to_leave(time_s)])

    def update(
        self,
        detections: Sequence[Detection],
        time_s: float,
        view: Box,
        may_be_hidden: Callable[[Track], bool],
    ) -> list[Track]:
        """Update the tracks with an inferred frame's detections. Return the tracks that ended.

        The detections must be sorted best first. `view` is the part of the frame that the model
        saw. `may_be_hidden` judges from the pixels whether a parked object that was not found may
        be hidden.
        """
        missed = self._match(_one_label_each(detections), time_s, view)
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

    def _match(self, detections: list[Detection], time_s: float, view: Box) -> set[Track]:
        """Match detections to tracks, nearest pairs first, and start tracks for the rest.

        Return the tracks that got no detection.
        """
        self._guess_first_steps(detections, time_s, view)
        missed = set(self.tracks)
        new = dict(enumerate(detections))
        pairs = [
            (track.distance(found, time_s, view) + _NEW_COST * (track.id is None), track, number)
            for track in self.tracks
            for number, found in new.items()
        ]
        for distance, track, number in sorted(pairs, key=lambda pair: pair[0]):
            if distance < math.inf and track in missed and number in new:
                missed.remove(track)
                track.move_to(new.pop(number), time_s, view)
        for found in new.values():
            if found.score >= self._min_score:
                in_view = (other.seen for other in self.tracks if other not in missed)
                is_nested = any(_are_nested(found, other) for other in in_view)
                needed = _SIGHTINGS_WITHIN_ANOTHER if is_nested else _SIGHTINGS_TO_APPEAR
                self.tracks.append(Track.of(found, time_s, needed))
        for track in self.tracks:
            if track not in missed and track.seen.score >= self._min_score:
                track.vote(track.seen)
        return missed

    def _guess_first_steps(self, detections: list[Detection], time_s: float, view: Box) -> None:
        """Give a speed to each new object whose likeliest box is not simply the nearest."""
        fresh = [t for t in self.tracks if t.sightings == 1 and not t.misses and time_s > t.seen_at]
        if not fresh:
            return
        known = [track for track in self.tracks if track.sightings > 1]
        free = [
            found
            for found in detections
            if all(track.distance(found, time_s, view) > _EXPLAINED for track in known)
        ]
        for track in fresh:
            before = [each.box for each in fresh if each.label == track.label]
            after = [each.box for each in free if each.label == track.label]
            usual = _step_of_leader(track, known, time_s)
            if (step := likeliest_step(track.box, before, after, view, usual)) is None:
                continue
            if _is_a_jump(track.box, step, after, view):
                track.velocity, track.has_jumped = step / (time_s - track.seen_at), True
                track.sightings_needed = max(track.sightings_needed, _SIGHTINGS_AFTER_A_GUESS)


def _is_a_jump(box: Box, step: complex, after: list[Box], view: Box) -> bool:
    """Return whether the step leads elsewhere than plain matching would, and may do so."""
    away, nearest = min((abs(boxes.step_between(box, each, view)), each) for each in after)
    if away > REACH * boxes.side(box):
        return True
    # A near box of another size is no neighbour in a row. It is this object, partly hidden.
    return abs(step) > away and boxes.size_ratio(box, nearest, view) <= LIKE_SIZE


def _step_of_leader(track: Track, known: list[Track], time_s: float) -> complex:
    """Return the step of the nearest fast object of the same kind, or 0 if there is none."""
    fast = [each for each in known if each.has_jumped and each.label == track.label]
    here = boxes.centre(track.box)
    leader = min(fast, key=lambda each: abs(boxes.centre(each.box) - here), default=None)
    return leader.velocity * (time_s - track.seen_at) if leader else 0


def _can_wait(track: Track, time_s: float) -> bool:
    return track.is_parked and time_s - track.seen_at < _LONGEST_HIDDEN_SECONDS


def _hides(other: Track, track: Track) -> bool:
    """Return whether `other` arrived later than `track` and covers a part of it.

    A table does not hide the cup that was taken from it, because the table was there first.
    """
    came_later = other.in_place_since > track.in_place_since + PARKED_SECONDS / 2
    return came_later and boxes.share_within(track.box, other.box) > _HIDING_SHARE


def _are_nested(first: Detection, second: Detection) -> bool:
    shares = boxes.share_within(first.box, second.box), boxes.share_within(second.box, first.box)
    return first.label == second.label and max(shares) >= SAME_OBJECT_OVERLAP


def _one_label_each(detections: Sequence[Detection]) -> list[Detection]:
    kept: list[Detection] = []
    for found in detections:
        if all(boxes.overlap(found.box, better.box) < SAME_OBJECT_OVERLAP for better in kept):
            kept.append(found)
    return kept
