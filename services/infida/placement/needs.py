"""Needs in the valuation: what bundles gain from them, and the models that a node must hold."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from infida.network.site import Floats
from infida.placement.policy import Copies, Need
from infida.placement.valuation import Valuation

Variants = NDArray[np.bool_]
"""TV, with variants of one task only."""

# A task with priority keeps a model that gains at least this share of what its best one would.
_NEARLY_BEST = 0.9
# A need this rare takes no noticeable time on the device, so free memory is enough for it.
_RARE_RPS = 0.01


class NeedValuation:
    """The arrays have the axes of `Valuation`: T tasks, B bundles, V variants."""

    def __init__(self, valuation: Valuation, needs: Sequence[Need]) -> None:
        self._capacities_rps = valuation.capacities_rps
        self._needs = [(need.rps, valuation.table_of(need.savings_ms)) for need in needs]
        self.useful = np.zeros(valuation.limits.shape, dtype=bool)
        for _, savings_ms in self._needs:
            self.useful |= savings_ms > 0

    def gains_and_loads(self, bundles: Copies) -> tuple[Floats, Floats]:
        """TB: the gain a second, and the share of a device's time that the requests would take."""
        gains, loads = np.zeros((2, *bundles.shape[:2]))
        capacities = self._capacities_rps[:, None]
        for rps, savings_ms in self._needs:
            served = np.minimum(rps, bundles * capacities) * (savings_ms[:, None] > 0)
            gains += (served * savings_ms[:, None]).max(axis=2)
            loads += (served / capacities).max(axis=2) * (rps > _RARE_RPS)
        return gains, loads


def least_bundles(
    valuation: Valuation,
    required: Sequence[Variants],
    held: Copies,
    worth: Mapping[str, float],
    quickest: Sequence[Variants],
) -> tuple[Copies, list[Variants]]:
    """The smallest models that give the node one of each group, and the groups that fit.

    A task with priority requires the models that gain it most. Where memory is short, a higher
    priority goes first, and then more demand (`worth`) for the memory. `quickest` has the model of
    each task in a flood. These come last, since their tasks have other ways to be served.
    """
    site, tasks, groups = valuation.site, valuation.tasks, [*required]
    flooding = {int(group.any(axis=1).argmax()) for group in quickest}
    for row, gains in enumerate(valuation.gains_alone() * (valuation.limits > 0)):
        if tasks[row] in site.priorities and gains.any() and row not in flooding:
            groups.append(
                (np.arange(len(tasks)) == row)[:, None] & (gains >= _NEARLY_BEST * gains.max())
            )

    def rank(group: Variants) -> tuple[float, float]:
        task = tasks[row := int(group.any(axis=1).argmax())]
        rps = worth.get(task, 0.0)
        if row in flooding:
            # Demand beyond what a model can answer is no reason to change to it.
            rps = min(rps, valuation.capacities_rps[group].max())
        # Twice as much for a held model, so that two tasks do not keep taking each other's place.
        rps *= 1 + (held * group).any()
        return -site.priorities.get(task, -np.inf), -rps / valuation.sizes_mb[group].min()

    least, accepted = np.zeros_like(held), list[Variants]()
    for group in sorted(filter(np.any, groups), key=rank) + sorted(quickest, key=rank):
        more = least.copy()
        if not (least * group).any():
            more.flat[np.where(group, valuation.sizes_mb, np.inf).argmin()] = 1
        if (more * valuation.sizes_mb).sum() <= site.budget_mb:
            least, accepted = more, [*accepted, group]
    return least, accepted


def completed(bundles: Copies, least: Copies, groups: Sequence[Variants]) -> Copies:
    """The bundles, with `least` added to each that lacks a model of some group."""
    lacks = np.zeros(bundles.shape[:2], dtype=bool)
    for group in groups:
        lacks |= group.any(axis=1, keepdims=True) & ~(bundles * group[:, None]).any(axis=2)
    return np.where(lacks[:, :, None], np.maximum(bundles, least[:, None]), bundles)
