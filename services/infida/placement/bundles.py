"""The bundles (sets of one task's models) that a node compares with the one that it holds.

Ten variants of three copies make a million bundles, so only two kinds are tried: small changes to
the held bundle, and new bundles that can follow a shift in demand in one slot.
"""

import numpy as np
from numpy.typing import NDArray

from infida.placement.policy import Copies
from infida.placement.valuation import Valuation

# A new bundle ranks variants as if memory cost this share of the best one's gain per MB.
MEMORY_PRICE = 0.1
# Each variant is tried beside at most this many needed ones, since all pairs may not fit in memory.
_MOST_PAIRED = 16


def candidates(valuation: Valuation, held: Copies, needed: NDArray[np.bool_]) -> Copies:
    """Return the copies by task, bundle and variant.

    Each task's first bundle is `held`, and its second is empty.
    """
    tasks, variants = held.shape
    each = np.eye(variants, dtype=np.int16)
    now, limits = held[:, None].astype(np.int16), valuation.limits[:, None].astype(np.int16)
    if valuation.site.shared:
        # On a shared device a second variant adds no capacity. Only needs can make it useful.
        singles = each * limits
        paired = each[needed.any(axis=0)][:_MOST_PAIRED]
        pairs = [np.maximum(singles, (needed * one)[:, None]) for one in paired]
        return np.concatenate([now, 0 * now, singles, *pairs], axis=1)

    # Keep all, nothing, or all but one or every copy of a variant. Then add the same way.
    most_held = int(np.count_nonzero(held, axis=1).max())
    which = each[np.argsort(held == 0, axis=1, kind="stable")[:, :most_held]]
    kept = np.concatenate([now, 0 * now, np.maximum(now - which, 0), now * (1 - which)], axis=1)
    useful = each[valuation.limits.any(axis=0)]
    added = np.concatenate([0 * each[:1], useful, useful * limits.max()])
    near = np.minimum(kept[:, None] + added[:, None], np.maximum(limits, now)[:, None])

    mb_per_rps = valuation.sizes_mb / valuation.capacities_rps
    prices = MEMORY_PRICE * (valuation.savings_ms / mb_per_rps).max(axis=1, keepdims=True)
    ranks = np.argsort(prices * mb_per_rps - valuation.savings_ms, axis=1).argsort(axis=1)
    fresh = (ranks[:, None] <= np.arange(1, variants)[:, None]) * limits
    return np.concatenate([near.reshape(tasks, -1, variants), fresh], axis=1)
