"""From fractions to whole models: DepRound, and the repair that makes its budget hard.

DepRound moves memory between two fractions at a time until one of them is whole, in a way that
keeps each one's mean. Neighbours are paired, so the copies of a variant and the variants of a
task, which lie side by side, make up for each other.
"""

import numpy as np
from numpy.typing import NDArray

from infida.network.site import Floats

Chosen = NDArray[np.bool_]

# A fraction above this counts as 1.
_WHOLE = 1.0 - 1e-9


def depround(fractions: Floats, sizes_mb: Floats, rng: np.random.Generator) -> Floats:
    """Return fractions with the same means and total size. At most one is neither 0 nor 1."""
    rounded = np.zeros_like(fractions)
    if not fractions.size:
        return rounded
    masses = _merge_small(fractions * sizes_mb, sizes_mb.min() / 2, rng)
    positions = masses.nonzero()[0]
    whole = []
    kept, kept_mass, kept_size = 0, 0.0, 1.0
    for position, mass, size, draw in zip(
        positions.tolist(),
        masses[positions].tolist(),
        sizes_mb[positions].tolist(),
        rng.random(positions.size).tolist(),
        strict=True,
    ):
        total = kept_mass + mass
        most = size if size < total else total
        least = total - kept_size if total > kept_size else 0.0
        mass = most if draw * (most - least) < mass - least else least
        kept_mass = total - mass
        if mass >= size * _WHOLE:
            whole.append(position)
        elif mass > 0:
            if kept_mass >= kept_size * _WHOLE:
                whole.append(kept)
            kept, kept_mass, kept_size = position, mass, size
    rounded[kept] = 1.0 if kept_mass >= kept_size * _WHOLE else kept_mass / kept_size
    rounded[whole] = 1.0
    return rounded


def _merge_small(masses: Floats, small_mb: float, rng: np.random.Generator) -> Floats:
    """Take DepRound's steps among small masses, all at once.

    A group that weighs less than any model cannot make one whole, so pairing within it ends with
    one member holding everything, each with a chance in proportion to its mass.
    """
    small = np.where(masses <= small_mb, masses, 0.0)
    running = small.cumsum()
    groups = (running / small_mb).astype(np.int64)
    edges = np.concatenate(([0.0], running[:-1][groups[1:] != groups[:-1]], running[-1:]))
    totals = edges[1:] - edges[:-1]
    winners = running.searchsorted(edges[1:] - totals * rng.random(totals.size))
    merged: Floats = masses - small + np.bincount(winners, totals, masses.size)
    return merged


def depround_in_tree(fractions: Floats, sizes_mb: Floats, draws: Floats) -> Floats:
    """Round as `depround` does, with the pairs in a fixed binary tree and one draw for each.

    With the same draws, a small change of one fraction can change only the pairs above it.
    """
    masses, playing, used = fractions * sizes_mb, np.arange(fractions.size), 0
    while (pairs := playing.size // 2) > 0:
        left, right = playing[: 2 * pairs : 2], playing[1 : 2 * pairs : 2]
        total = masses[left] + masses[right]
        most, least = np.minimum(sizes_mb[left], total), np.maximum(total - sizes_mb[right], 0)
        rises = draws[used : used + pairs] * (most - least) < masses[left] - least
        masses[left] = np.where(rises, most, least)
        masses[right] = total - masses[left]
        settled = (masses[left] <= 0) | (masses[left] >= sizes_mb[left] * _WHOLE)
        playing = np.append(np.where(settled, right, left), playing[2 * pairs :])
        used += pairs
    rounded = masses / sizes_mb
    return np.where(rounded >= _WHOLE, 1.0, rounded)


def round_within_budget(
    fractions: Floats,
    sizes_mb: Floats,
    budget_mb: float,
    priority: Floats,
    rng: np.random.Generator,
) -> Chosen:
    """Run DepRound, leave out the model that would overshoot, and fill its room by `priority`."""
    return fill_budget(depround(fractions, sizes_mb, rng) == 1.0, sizes_mb, budget_mb, priority)


def fill_budget(chosen: Chosen, sizes_mb: Floats, budget_mb: float, priority: Floats) -> Chosen:
    room = budget_mb - sizes_mb @ chosen
    # Only rounding noise can overshoot here, but the budget allows for none.
    while room < 0:
        chosen[np.where(chosen, priority, np.inf).argmin()] = False
        room = budget_mb - sizes_mb @ chosen
    candidates = (~chosen & (sizes_mb <= room)).nonzero()[0]
    while candidates.size:
        best = candidates[priority[candidates].argmax()]
        chosen[best] = True
        room -= sizes_mb[best]
        candidates = candidates[(sizes_mb[candidates] <= room) & (candidates != best)]
    return chosen
