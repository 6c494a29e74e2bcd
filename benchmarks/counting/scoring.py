"""The crossings of a track at the four lines, and how many reported ones are right."""

import csv
from collections import defaultdict
from typing import NamedTuple

from benchmarks.scenes import FOLDER

LINES = {f"at-{x}": x for x in (0.2, 0.4, 0.6, 0.8)}
_SECONDS_APART = 1.5
_CLEARLY = 0.2


class Crossing(NamedTuple):
    time_s: float
    line: str
    direction: str


def crossings_of(sightings, width, is_label=False):
    """Each sighting is a time, a track's number and a box.

    As in infida, a box that shakes on a line counts once: it must get clearly beyond the line, or
    end beyond it. A tracker reports a crossing at that moment. A label has it when it happens.
    """
    tracks = defaultdict(list)
    for time_s, number, box in sightings:
        tracks[number].append((time_s, box))
    return [
        Crossing(happened_at if is_label else known_at, line, "right" if is_right else "left")
        for track in tracks.values()
        for line, x in LINES.items()
        for happened_at, known_at, is_right in _side_changes(track, x * width)
    ]


def _side_changes(track, x):
    counted = side = None
    for number, (time_s, (left, top, right, bottom)) in enumerate(track):
        beyond = (left + right) / 2 - x
        if (beyond > 0) != side:
            side, changed_at = beyond > 0, time_s
        is_clear = abs(beyond) >= _CLEARLY * ((right - left) * (bottom - top)) ** 0.5
        if counted is not None and side != counted and (is_clear or number == len(track) - 1):
            yield changed_at, time_s, side
        if counted is None or is_clear:
            counted = side


def labelled(scene, width, fps):
    with (FOLDER / f"{scene}.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["ignore"] == "0"]
    corners = "x1", "y1", "x2", "y2"
    sightings = [(int(r["frame"]) / fps, r["id"], [float(r[k]) for k in corners]) for r in rows]
    return crossings_of(sorted(sightings), width, is_label=True)


def count_right(reported, true):
    """Each labelled crossing is matched at most once, in the order of time."""
    left, right = sorted(true), 0
    for each in sorted(reported):
        near = (t for t in left if t[1:] == each[1:] and abs(t[0] - each[0]) <= _SECONDS_APART)
        if match := next(near, None):
            left.remove(match)
            right += 1
    return right
