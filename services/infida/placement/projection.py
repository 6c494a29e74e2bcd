"""Bringing a fractional allocation back onto the budget (the paper's Algorithm 2).

Under the size-weighted entropy the nearest point scales every fraction by one factor and caps it
at 1. All of it is done on logarithms: a mirror step can overflow a float, and a fraction that
underflows to zero would never grow again.
"""

import numpy as np

from infida.network.site import Floats


def project(log_weights: Floats, sizes_mb: Floats, budget_mb: float) -> Floats:
    """Return the logarithms of the fractions that fill `budget_mb`.

    If everything fits, all fractions are 1.
    """
    if sizes_mb.sum() <= budget_mb:
        return np.zeros_like(log_weights)
    if budget_mb <= 0:
        return np.full_like(log_weights, -np.inf)

    # Candidate k caps the k heaviest and shares what room is left among the others.
    order = np.argsort(-log_weights)
    weights, sizes = log_weights[order], sizes_mb[order]
    room = budget_mb - (sizes.cumsum() - sizes)
    count = np.count_nonzero(room > 0)
    log_mass = np.log(sizes) + weights
    top = log_mass[count - 1 :].max()
    log_mass[count - 1] = top + np.log(np.exp(log_mass[count - 1 :] - top).sum())
    shifts = np.log(room[:count]) - np.logaddexp.accumulate(log_mass[count - 1 :: -1])[::-1]

    # Only one candidate caps the right number of fractions, and it has the largest factor.
    projected: Floats = np.minimum(log_weights + shifts.max(), 0.0)
    return projected
