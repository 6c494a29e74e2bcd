"""How well the reference itself sees a scene, judged by its own calibrated scores.

Such a score is the chance that its box is right. So the sum of some scores is the number of real
objects among those boxes.
"""

from collections import deque
from collections.abc import Iterable
from typing import Annotated, NamedTuple

from annotated_types import Ge

from infida.node.audits.agreement import DOUBTED, SURE
from infida_models.vision.results import Prediction

_LEAST_FRAMES, _MOST_FRAMES = 20, 50
# The scores of an empty scene's clutter add up to less than this.
_LEAST_DOUBTED_OBJECTS = 2.0
_HINT = 0.05


class Sighting(NamedTuple):
    """These are the numbers of objects in one frame that the reference is sure of, and doubts."""

    sure: Annotated[float, Ge(0)]
    doubted: Annotated[float, Ge(0)]


class Certainty:
    def __init__(self, sightings: Iterable[Sighting]) -> None:
        self.sightings = deque(sightings, _MOST_FRAMES)

    def add(self, found: Prediction) -> None:
        scores = [box.score for box in found.detections]
        doubted = sum(score for score in scores if _HINT <= score < SURE)
        self.sightings.append(Sighting(sum(score >= SURE for score in scores), round(doubted, 2)))

    def misses_most(self, min_score: float) -> bool:
        """Return whether it doubts most objects, and clients with this `min_score` lose them."""
        frames = len(self.sightings)
        if frames < _LEAST_FRAMES or min_score < DOUBTED:
            return False
        sure, doubted = map(sum, zip(*self.sightings, strict=True))
        return bool(doubted > max(2 * sure, _LEAST_DOUBTED_OBJECTS * frames))
