"""Applying a variant's calibration, and the doubt that its calibrated scores show."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from infida_models.catalog import Calibration

Scores = NDArray[np.float64]

LEAST_DOUBTFUL = 0.005
"""Boxes with a lower calibrated score add nothing to a frame's doubt."""
# Calibrations are fitted to scores of four places, so they know nothing nearer to 0 or 1.
_MARGIN = 5e-5


def terms(scores: ArrayLike) -> Scores:
    """Return for each score the three values that a calibration's a, b and c multiply."""
    inside = np.clip(np.asarray(scores, np.float64), _MARGIN, 1 - _MARGIN)
    return np.stack([np.log(inside), -np.log1p(-inside), np.ones_like(inside)], axis=-1)


def calibrated(calibration: Calibration | None, scores: ArrayLike) -> Scores:
    if calibration is None:
        return np.asarray(scores, np.float64)
    log_odds = terms(scores) @ (calibration.a, calibration.b, calibration.c)
    chances: Scores = (1 + np.tanh(log_odds / 2)) / 2
    return chances


@lru_cache(maxsize=1024)
def own_score_below(calibration: Calibration | None, score: float) -> float:
    """Return an uncalibrated score just below the lowest that is calibrated to `score` or more."""
    if calibration is None:
        return score
    low, high = 0.0, 1.0
    for _ in range(20):
        middle = (low + high) / 2
        if calibrated(calibration, middle) < score:
            low = middle
        else:
            high = middle
    return low


def doubt(chances: Scores) -> float:
    """Return the sum of p(1 − p), which is the variance of the number of right answers."""
    counted = chances[chances >= LEAST_DOUBTFUL]
    return round(float(counted @ (1 - counted)), 4)
