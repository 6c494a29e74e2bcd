"""Choosing one bundle of models for each task, within a node's memory and device time.

Arrays are by task and bundle. Each task's first bundle is what the node holds now, and each task
has a bundle that takes no memory.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from infida.network.site import Floats

Picks = NDArray[np.intp]

# Partial choices closer than this share of the budget count as equally large.
GRAIN = 1 / 256
# The price of memory is what this much more of it would gain.
MARGIN = 0.1
BISECTIONS = 7
POLISH_STEPS = 4
POLISH_MOVES = 96


class Choice(NamedTuple):
    picks: Picks
    memory_price: float
    """Gain for each further MB."""
    device_price: float = 0.0
    """Gain for each further second of device time."""


def fill_memory(gains: Floats, sizes_mb: Floats, budget_mb: float) -> Choice:
    """The bundles that gain most together and fit."""
    tasks = np.arange(len(gains))
    best = gains.argmax(axis=1)
    if sizes_mb[tasks, best].sum() <= budget_mb:
        return Choice(best, 0.0)

    # Task by task, keep the partial choices that no smaller one beats.
    grain = budget_mb * GRAIN or 1.0
    used, gained, steps = np.zeros(1), np.zeros(1), []
    for task in tasks:
        bundles = _frontier(sizes_mb[task], gains[task])
        used = np.add.outer(sizes_mb[task, bundles], used).ravel()
        gained = np.add.outer(gains[task, bundles], gained).ravel()
        cells = np.ceil((used - budget_mb) / grain).astype(np.intp)
        kept = _best_in_cells(np.minimum(cells, round(MARGIN / GRAIN) + 1), gained)
        steps.append((bundles, kept, len(used) // len(bundles)))
        used, gained = used[kept], gained[kept]

    state = int(np.flatnonzero(used <= budget_mb)[-1])
    top = gained[state]
    near = used <= budget_mb * (1 + MARGIN)
    price = (gained[near][-1] - top) / (budget_mb * MARGIN or 1.0)
    for task, (bundles, kept, width) in zip(tasks[::-1], steps[::-1], strict=True):
        bundle, state = divmod(int(kept[state]), width)
        best[task] = bundles[bundle]
    return Choice(best, float(price))


def _frontier(sizes: Floats, gains: Floats) -> Picks:
    """The positions, by rising size, that gain more than all smaller ones."""
    order = sizes.argsort(kind="stable")
    return order[_records(gains[order])]


def _best_in_cells(cells: Picks, gains: Floats) -> Picks:
    cells = cells - cells.min()
    best = np.full(cells.max() + 1, -np.inf)
    np.maximum.at(best, cells, gains)
    winners = (gains == best[cells]).nonzero()[0]
    owner = np.empty(len(best), dtype=np.intp)
    owner[cells[winners]] = winners
    return owner[_records(best)]


def _records(values: Floats) -> NDArray[np.bool_]:
    records = np.ones(len(values), dtype=bool)
    records[1:] = values[1:] > np.maximum.accumulate(values)[:-1]
    return records


def fill_device(
    gains: Floats, fees: Floats, work: Floats, sizes_mb: Floats, budget_mb: float
) -> Choice:
    """The same on a shared device, of which each bundle is offered the share `work`.

    An overloaded device turns away the same share of every task, so it earns the sum of `gains`
    divided by the sum of `work`. It pays `fees` in full.
    """
    tasks = np.arange(len(gains))

    def earned(picks: Picks) -> float:
        if sizes_mb[tasks, picks].sum() > budget_mb:
            return -np.inf
        load = max(work[tasks, picks].sum(), 1)
        return float(gains[tasks, picks].sum() / load - fees[tasks, picks].sum())

    def at(price: float) -> Choice:
        return fill_memory(gains - fees * np.maximum(work, 1) - price * work, sizes_mb, budget_mb)

    over = under = at(0.0)
    if work[tasks, over.picks].sum() <= 1:
        return over
    low, high = 0.0, float((gains / np.maximum(work, 1e-12)).max())
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        choice = at(middle)
        if work[tasks, choice.picks].sum() > 1:
            low, over = middle, choice
        else:
            high, under = middle, choice

    # A price finds only corners. Changing two tasks at a time fills the device more exactly.
    picks = max(0 * tasks, under.picks, over.picks, key=earned)
    price = (low + high) / 2
    tables = np.stack([gains, fees, work, sizes_mb])
    for _ in range(POLISH_STEPS):
        now = tables[:, tasks, picks]
        changes = (tables - now[:, :, None]).reshape(4, -1)
        worth = changes[0] - changes[1] - price * changes[2]
        moves = np.argsort(np.where(changes[2] == 0, np.inf, -worth))[:POLISH_MOVES]
        moved, bundles = np.divmod(moves, gains.shape[1])
        second = changes[:, None, moves] * (moved[:, None] != moved)
        gain, fee, load, size = now.sum(axis=1)[:, None, None] + changes[:, moves, None] + second
        scores = np.where(size <= budget_mb, gain / np.maximum(load, 1) - fee, -np.inf)
        first, other = divmod(int(scores.argmax()), len(moves))
        if scores[first, other] <= earned(picks) * (1 + 1e-9):
            break
        picks = picks.copy()
        picks[moved[other]] = bundles[other]
        picks[moved[first]] = bundles[first]
    return Choice(picks, over.memory_price, price)
