"""Choosing one bundle of models for each task: the best gain, less the cost of changing to it.

The arrays have the axes of `Valuation`: T tasks, B bundles, V variants.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from infida.network.site import Floats
from infida.placement.bundles import candidates
from infida.placement.knapsack import fill_device, fill_memory
from infida.placement.needs import NeedValuation
from infida.placement.policy import Copies, Usage
from infida.placement.reserving import Marks, Reserved
from infida.placement.valuation import TINY, Valuation


class Fees(NamedTuple):
    """What a change must pay for. `Stable` describes the first three."""

    payback_slots: float
    eviction_margin: float
    headroom: float
    factor: float
    """The fees for loading and evicting are this many times higher at present."""


def choose_bundles(
    valuation: Valuation,
    levels: Sequence[Valuation],
    held: Copies,
    reserved: Reserved,
    usage: Usage,
    fees: Fees,
    free_time: float,
    limited: Collection[str],
) -> Copies:
    """Return the copies to hold (TV). Every granted claim is met by them.

    `levels` value bursty demand. The requests of the `limited` tasks have no better place to go.
    """
    site, needs = valuation.site, NeedValuation(valuation, usage.needs)
    needed = needs.useful.copy()
    for row, variants in reserved.groups:
        needed[row] |= variants
    needed &= reserved.loadable
    valuation.limits = np.maximum(valuation.limits, needed)
    bundles = _bundles(valuation, held, needed, needs.useful, reserved)
    gains, loads = _gains_and_loads(valuation, levels, bundles, needs, fees.headroom)
    in_demand = valuation.has_streams | needed.any(axis=1)
    costs = _costs_of_change(valuation, bundles, held, gains, needs.useful, in_demand, fees)
    # Audits change accuracies rarely, and a model was chosen by figures that proved wrong.
    costs[[task in usage.reassessed for task in valuation.tasks]] = 0
    # Rounding noise must not cause a change, and an idle model stays until memory is needed.
    changes = np.abs(bundles.astype(float) - held[:, None])
    costs += 1e-9 * np.abs(gains).max() * _totals(changes, valuation.sizes_mb)

    # The reserved memory is in every bundle of its task, so it comes off the budget.
    least_mb = (reserved.least * valuation.sizes_mb).sum(axis=1, keepdims=True)
    sizes_mb = _totals(bundles.astype(float), valuation.sizes_mb) - least_mb
    budget_mb = site.budget_mb - float(least_mb.sum())
    if site.shared:
        rates = valuation.rates_rps
        patient = sum(rates.get(task, 0) for task in limited) > sum(rates.values()) / 2
        picks = fill_device(gains, costs, loads / free_time, sizes_mb, budget_mb, patient)
    else:
        picks = fill_memory(gains - costs, sizes_mb, budget_mb)
    chosen: Copies = bundles[np.arange(len(picks)), picks]
    return chosen


def _bundles(
    valuation: Valuation, held: Copies, needed: Marks, for_needs: Marks, reserved: Reserved
) -> Copies:
    bundles = candidates(valuation, held, needed)
    if reserved.flooding.any():
        # A task in a flood holds nothing else, unless its requests have needs.
        bundles *= (~reserved.flooding[:, None] | (reserved.least > 0) | for_needs)[:, None]
    if reserved.groups:
        bundles = reserved.completed(bundles)
        if (bundles[:, 0] * valuation.sizes_mb).sum() > valuation.site.budget_mb:
            # The knapsack needs a first bundle that fits.
            bundles = np.concatenate([bundles[:, 1:2], bundles[:, 1:], bundles[:, :1]], axis=1)
    return bundles


def _gains_and_loads(
    valuation: Valuation,
    levels: Sequence[Valuation],
    bundles: Copies,
    needs: NeedValuation,
    headroom: float,
) -> tuple[Floats, Floats]:
    """Return each bundle's gain, and the share of a shared device's time that it asks for (TB)."""
    need_gains, loads = needs.gains_and_loads(bundles)
    if valuation.site.shared:
        # Requests without needs use only one copy of the cheapest variant.
        is_loaded = bundles > 0
        used = (is_loaded & (is_loaded.cumsum(axis=2) == 1)).astype(np.int64)
        offered = valuation.loads(used)
        # The knapsack takes off what a full device turns away, so that is not taken off here.
        gains = valuation.gains(used)[0] * np.maximum(offered, 1)
        loads += offered
    elif levels:
        gains = np.mean([level.gains(bundles)[0] for level in levels], axis=0)
    else:
        gains, served_rps = valuation.gains(bundles)
        busy = served_rps / (_totals(bundles.astype(float), valuation.capacities_rps) + TINY)
        gains *= 1 - headroom * np.maximum(2 * busy - 1, 0) ** 2
    return gains + need_gains, loads


def _costs_of_change(
    valuation: Valuation,
    bundles: Copies,
    held: Copies,
    gains: Floats,
    for_needs: Marks,
    in_demand: Marks,
    fees: Fees,
) -> Floats:
    """Return what changing to each bundle costs, in the unit of its gain (TB)."""
    site, counts = valuation.site, bundles.astype(float)
    changes = counts - held[:, None]
    loaded = np.maximum(changes, 0)
    # New copies gain nothing while they load, in proportion to their share of the bundle.
    load_slots = 1 + valuation.load_ms / 1000 / site.slot_seconds
    # A model for needs is loaded beside the others, which go on serving.
    idle = _totals(loaded * ~for_needs[:, None], valuation.sizes_mb * load_slots)
    sizes_mb = _totals(counts, valuation.sizes_mb)
    costs = np.abs(gains) * idle / (sizes_mb + TINY) / fees.payback_slots
    # Without this, a node would reload all its memory for a very small gain.
    evicted_mb = _totals(loaded - changes, valuation.sizes_mb) * in_demand[:, None]
    path_gain = valuation.gain_elsewhere + max(gains[:, 0].sum(), 0)
    costs += fees.eviction_margin * path_gain * evicted_mb / (site.budget_mb or 1)
    with_factor: Floats = costs * fees.factor
    return with_factor


def _totals(bundles: Floats, per_copy: Floats) -> Floats:
    totals: Floats = (bundles @ per_copy[:, :, None])[:, :, 0]
    return totals
