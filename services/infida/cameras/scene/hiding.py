"""Telling from the pixels whether a parked object that is not found is hidden or gone.

When it is gone, its place looks different and is still, and what is around it looks as before.
So it may be hidden if it looks the same, if something moves in front of it, or if
something has come step by step and still covers its surroundings.
"""

from dataclasses import dataclass

from infida.cameras.scene.changes import Changes, Difference
from infida.cameras.scene.shapes import Box
from infida_models.vision.decoding import Pixels

_MIDDLE, _SURROUNDINGS = -0.15, 0.15
_UNCHANGED_SHARE, _MOVING_SHARE, _COVERED_SHARE = 0.8, 0.04, 0.2
_STEPS_TO_COME = 3


@dataclass
class Look:
    """An object's place, when the object was last in full view and all was calm."""

    thumbnail: Pixels
    steps: int = 0
    """In how many inferred frames something has moved there since."""

    def update(self, changes: Changes, box: Box, is_in_full_view: bool) -> None:
        if changes.since_inference.share(box, _SURROUNDINGS) > _MOVING_SHARE:
            self.steps += 1
        elif is_in_full_view:
            self.thumbnail, self.steps = changes.current, 0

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
