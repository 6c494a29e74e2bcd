"""Making one answer from two models' answers for the same image. It needs no numpy.

Both must have calibrated scores. A box that both models found gets the higher score, and corners
between theirs. A box that only the better model found stays as it is. A box that only the first
model found keeps half of its score, since the better model looked there too.
"""

from collections import defaultdict
from collections.abc import Sequence

from infida_models.vision.overlaps import intersection_over_union
from infida_models.vision.results import Detection, Prediction

SAME_OBJECT = 0.5
_UNCONFIRMED = 0.5


def merged(
    first: Sequence[Detection],
    better: Sequence[Detection],
    min_score: float,
    saw_as_much: bool = True,
) -> list[Detection]:
    """Return the merged detections, with the best score first.

    Both given lists must have that order too, and boxes in the same pixels. `saw_as_much` is false
    if only the first model had tiles. Its own boxes then keep their scores.
    """
    unpaired = defaultdict(list)
    for found in first:
        unpaired[found.label].append(found)
    result = []
    for found in better:
        rivals = unpaired[found.label]
        same = next((each for each in rivals if overlap(each, found) >= SAME_OBJECT), None)
        if same:
            rivals.remove(same)
        result.append(_joined(same, found) if same else found)
    for found in (each for rivals in unpaired.values() for each in rivals):
        score = round(found.score * _UNCONFIRMED, 4) if saw_as_much else found.score
        if score != 0 and score >= min_score:
            result.append(Detection(found.label, score, found.box))
    return sorted(result, key=lambda found: -found.score)


def added_and_dropped(before: Prediction, after: Prediction) -> tuple[int, int]:
    """Return how many objects only `after` has, and how many only `before` has."""
    if before.classes and after.classes:
        is_changed = int(before.classes[0].label != after.classes[0].label)
        return is_changed, is_changed
    left = [*before.detections]
    added = sum(not take_match(found, left) for found in after.detections)
    return added, len(left)


def take_match(box: Detection, others: list[Detection]) -> Detection | None:
    """Remove and return the box among `others` that shows the same object, if there is one."""
    alike = (other for other in others if other.label == box.label)
    best = max(alike, key=lambda other: overlap(other, box), default=None)
    if best is None or overlap(best, box) < SAME_OBJECT:
        return None
    others.remove(best)
    return best


def _joined(one: Detection, other: Detection) -> Detection:
    share = one.score / (one.score + other.score) if one.score > 0 and other.score > 0 else 0.5
    pairs = zip(one.box, other.box, strict=True)
    x1, y1, x2, y2 = (round(share * a + (1 - share) * b, 1) for a, b in pairs)
    return Detection(one.label, max(one.score, other.score), (x1, y1, x2, y2))


def overlap(one: Detection, other: Detection) -> float:
    return intersection_over_union(one.box, other.box)
