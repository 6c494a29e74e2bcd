"""Telling from the pixels whether a parked object that is not found is hidden or gone.

When the object is gone, its place looks different and is still, and the surroundings look as
before. So the object may be hidden in three cases: its place looks the same, something moves in
front of it, or something has approached over several frames and still covers the surroundings.
"""

from dataclasses import dataclass

from infida.cameras.scene.changes import Changes, Difference
from infida.cameras.scene.shapes import Box
from infida_models.vision.decoding import Pixels

_MIDDLE = -0.15
_SURROUNDINGS = 0.15
_UNCHANGED_SHARE = 0.8
_MOVING_SHARE = 0.04
_COVERED_SHARE = 0.2
_STEPS_TO_COME = 3


@dataclass
class Look:
    """How an object's place looked when the object was last in full view and nothing moved."""

    thumbnail: Pixels
    steps: int = 0
    """The number of inferred frames since then in which something has moved at the place."""

    def update(self, changes: Changes, box: Box, is_in_full_view: bool) -> None:
        if changes.since_inference.share(box, _SURROUNDINGS) > _MOVING_SHARE:
            self.steps += 1
        elif is_in_full_view:
            self.thumbnail = changes.current
            self.steps = 0

    def may_hide(self, changes: Changes, box: Box) -> bool:
        if self.thumbnail.shape != changes.current.shape:
            return False
        changed = changes.since(self.thumbnail)
        return (
            changed.share(box, _MIDDLE) <= 1 - _UNCHANGED_SHARE
            or changes.since(changes.previous).share(box, _SURROUNDINGS) > _MOVING_SHARE
            or (self.steps >= _STEPS_TO_COME and _share_around(changed, box) > _COVERED_SHARE)
        )


def _share_around(changed: Difference, box: Box) -> float:
    outer, inner = changed.within(box, _SURROUNDINGS), changed.within(box, 0)
    return (int(outer.sum()) - int(inner.sum())) / max(outer.size - inner.size, 1)
