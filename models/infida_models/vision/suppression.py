"""Dropping the boxes that overlap a better one of their class."""

import numpy as np

from infida_models.vision.layouts.base import Candidates

# These limit the work that a request with min_score=0 can cause.
_LEAST_CANDIDATES = 4096
_CANDIDATES_FOR_EACH_BOX = 10


def suppress(found: Candidates, max_overlap: float, most: int) -> tuple[Candidates, float]:
    """Do greedy non-maximum suppression in each class, and keep at most `most` boxes.

    Return them with the best first, and the best score that a limit has cut off, or else 0.
    """
    ranked = np.argsort(-found.scores, kind="stable")
    examined = most
    if max_overlap < 1:
        examined = max(_LEAST_CANDIDATES, _CANDIDATES_FOR_EACH_BOX * most)
    order = ranked[:examined]
    cut_score = float(found.scores[ranked[examined]]) if len(ranked) > examined else 0.0
    if max_overlap >= 1:
        return found[order], cut_score
    x1, y1, x2, y2 = np.ascontiguousarray(found.boxes[order].T)
    areas = (x2 - x1) * (y2 - y1)
    classes = found.classes[order]
    alive = np.ones(len(order), bool)
    kept: list[int] = []
    while alive.any():
        best = int(alive.argmax())
        if len(kept) == most:
            cut_score = float(found.scores[order[best]])
            break
        kept.append(best)
        alive[best] = False
        rivals = np.flatnonzero(alive & (classes == classes[best]))
        if len(rivals):
            across = np.minimum(x2[rivals], x2[best]) - np.maximum(x1[rivals], x1[best])
            down = np.minimum(y2[rivals], y2[best]) - np.maximum(y1[rivals], y1[best])
            shared = np.maximum(across, 0) * np.maximum(down, 0)
            alive[rivals] = shared <= max_overlap * (areas[rivals] + areas[best] - shared)
    return found[order[kept]], cut_score
