"""Choosing one bundle of models for each task, within a node's memory and device time.

Tables are by task and bundle. Each task's first bundle is what the node holds now, which fits and
wins ties, and its second is empty.
"""

import numpy as np
from numpy.typing import NDArray

from infida.network.site import Floats

Picks = NDArray[np.intp]
"""This has the index of one bundle for each task."""

BISECTIONS = 7
PRICE_STEPS = np.geomspace(0.002, 1.001, 24)
# Partial choices whose sizes fall into the same one of this many cells count as equally large.
CELLS = 256
PAIR_STEPS = 4
PAIR_MOVES = 64


def accepted_share(load: Floats | float, patient: bool = False) -> Floats:
    """Return the share of its requests that a device serves when asked for `load` times its time.

    Even arrivals would give min(1, 1 / load). Random arrivals give less near full load, and time
    lost in the queue is counted here as if some requests were not served. `patient` requests have
    no better place to go, so they wait longer before they are lost.
    """
    power = 8 if patient else 2
    share: Floats = (1 + np.asarray(load) ** power) ** (-1 / power)
    return share


def fill_memory(gains: Floats, sizes_mb: Floats, budget_mb: float) -> Picks:
    """Return the bundles that fit and gain most together."""
    tasks = np.arange(len(gains))
    best, price = _price_memory(gains, sizes_mb, budget_mb)
    if not price:
        return best
    best = max(0 * tasks, best, key=lambda picks: gains[tasks, picks].sum())
    # Skip bundles that, at this price, are too far behind to be in any better choice.
    net = gains - price * sizes_mb
    tops = net.max(axis=1, keepdims=True)
    slack = tops.sum() + price * budget_mb - gains[tasks, best].sum()
    running = net >= tops - slack
    running[tasks, best] = True
    picks = _combine(gains, sizes_mb, budget_mb, running)
    return picks if gains[tasks, picks].sum() > gains[tasks, best].sum() else best


def _price_memory(gains: Floats, sizes_mb: Floats, budget_mb: float) -> tuple[Picks, float]:
    """Return a choice that fits, and about the lowest price per MB at which the choice fits."""
    tasks = np.arange(len(gains))
    picks = gains.argmax(axis=1)
    if sizes_mb[tasks, picks].sum() <= budget_mb:
        return picks, 0.0
    # Above this price, the budget would cost more than the total possible gain.
    ceiling = (gains.max(axis=1).sum() - gains[:, 1].sum()) / (budget_mb or 1)
    prices = ceiling * PRICE_STEPS
    choices = (gains - prices[:, None, None] * sizes_mb).argmax(axis=2)
    fits = sizes_mb[tasks, choices].sum(axis=1) <= budget_mb
    step = int(fits.argmax())
    return (choices[step], float(prices[step])) if fits[step] else (0 * tasks, 1.0)


def _combine(
    gains: Floats, sizes_mb: Floats, budget_mb: float, running: NDArray[np.bool_]
) -> Picks:
    """Task by task, keep the partial choices that fit and that no smaller one beats."""
    sizes_mb = np.where(running, sizes_mb, np.inf)
    order = np.lexsort((-gains, sizes_mb))
    rows = np.arange(len(gains))[:, None]
    gains, sizes_mb = gains[rows, order], sizes_mb[rows, order]
    worthwhile = _running_maxima(gains) & (sizes_mb < np.inf)
    extra_mb = sizes_mb - sizes_mb[:, :1]
    room_mb = budget_mb - sizes_mb[:, 0].sum()
    picks = order[:, 0].copy()
    if room_mb <= 0:
        return picks

    used, gained, steps = np.zeros(1), np.zeros(1), []
    for task in (worthwhile.sum(axis=1) > 1).nonzero()[0].tolist():
        bundles, width = worthwhile[task].nonzero()[0], len(used)
        used = (extra_mb[task, bundles, None] + used).ravel()
        gained = (gains[task, bundles, None] + gained).ravel()
        kept = used.argsort(kind="stable")[: np.count_nonzero(used <= room_mb)]
        kept = kept[_running_maxima(gained[kept])]
        if len(kept) > CELLS:
            cells = (used[kept] * (CELLS / room_mb)).astype(np.intp)
            kept = kept[np.append(cells[1:] != cells[:-1], True)]
        steps.append((task, bundles, kept, width))
        used, gained = used[kept], gained[kept]

    state = len(used) - 1
    for task, bundles, kept, width in reversed(steps):
        bundle, state = divmod(int(kept[state]), width)
        picks[task] = order[task, bundles[bundle]]
    return picks


def _running_maxima(values: Floats) -> NDArray[np.bool_]:
    """Mark the values that are higher than all those before them in their row."""
    records = np.ones(values.shape, dtype=bool)
    records[..., 1:] = values[..., 1:] > np.maximum.accumulate(values, axis=-1)[..., :-1]
    return records


def fill_device(
    gains: Floats,
    fees: Floats,
    loads: Floats,
    sizes_mb: Floats,
    budget_mb: float,
    patient: bool = False,
) -> Picks:
    """Choose as `fill_memory` does, where each bundle also asks for `loads` of one device's time.

    A busy device refuses the same share of every task, so all `gains` and `fees` shrink alike.
    """
    tasks = np.arange(len(gains))
    net = gains - fees
    tables = np.stack([net, loads, sizes_mb])

    def earned(totals: Floats) -> Floats:
        gain, load, size = totals
        return np.where(size <= budget_mb, gain * accepted_share(load, patient), -np.inf)

    # Look for the price of device time at which the device is just full.
    tried = [0 * tasks]
    price, low, high = 0.0, 0.0, float((net / np.maximum(loads, 1e-12)).max())
    high = min(high, float(net.max(axis=1).sum()))
    for _ in range(BISECTIONS):
        picks, _ = _price_memory(net - price * loads, sizes_mb, budget_mb)
        tried.append(picks)
        if loads[tasks, picks].sum() > 1:
            low = price
        elif price:
            high = price
        else:
            break
        price = (low + high) / 2
    tried.append(fill_memory(net - price * loads, sizes_mb, budget_mb))
    best = tried[earned(tables[:, tasks, np.array(tried)].sum(axis=2)).argmax()]

    # The price search can leave capacity unused, so try changing pairs of tasks.
    for _ in range(PAIR_STEPS):
        now = tables[:, tasks, best]
        changes = (tables - now[:, :, None]).reshape(3, -1)
        promise = np.where(changes[1] == 0, -np.inf, changes[0] - price * changes[1])
        moves = np.argsort(-promise)[:PAIR_MOVES]
        moved, bundles = np.divmod(moves, gains.shape[1])
        second = changes[:, None, moves] * (moved[:, None] != moved)
        scores = earned(now.sum(axis=1)[:, None, None] + changes[:, moves, None] + second)
        first, other = divmod(int(scores.argmax()), len(moves))
        score = earned(now.sum(axis=1))
        if scores[first, other] <= score + 1e-9 * abs(score):
            break
        best[moved[other]] = bundles[other]
        best[moved[first]] = bundles[first]
    return best
