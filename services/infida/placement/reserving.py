"""The memory that `infida-stable` sets aside for claims, before it compares any gains.

The arrays have the axes of `Valuation`: T tasks, B bundles, V variants.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from infida.network import Site
from infida.placement.claims import Claim, Rank, pack
from infida.placement.policy import Copies
from infida.placement.valuation import Valuation

Marks = NDArray[np.bool_]

# A task with priority keeps a model that gains at least this share of what its best one would.
_NEARLY_BEST = 0.9
# Saving a request less than this, such as the trip to a sibling, is not worth a claim.
_CLEAR_MS = 1.0


class Reserved(NamedTuple):
    least: Copies
    """TV: these are the smallest models that meet all granted claims."""
    groups: list[tuple[int, Marks]]
    """Each granted claim has its task's row here, and marks for the variants that would meet it."""
    loadable: Marks
    """TV: a model is marked unless it has lately failed to load."""
    flooding: Marks
    """T: a task is marked while it floods the device."""

    def completed(self, bundles: Copies) -> Copies:
        """Return the bundles, with `least` added to each one that fails some granted claim."""
        fails = np.zeros(bundles.shape[:2], dtype=bool)
        for row, variants in self.groups:
            fails[row] |= ~(bundles[row] * variants).any(axis=1)
        return np.where(fails[:, :, None], np.maximum(bundles, self.least[:, None]), bundles)


def reserve(
    valuation: Valuation,
    of_the_node: Sequence[Claim],
    quickest: Sequence[int],
    wanted: Copies,
    most: Copies,
) -> Reserved:
    """Pack the node's claims, and the policy's own for priorities and floods.

    `quickest` has the position of the quickest model of each task in a flood.
    """
    site = valuation.site
    floods = [*_flood_claims(valuation, quickest)]
    flooding = {claim.task for claim in floods}
    claimed = {site.holders.get(claim.task, claim.task) for claim in of_the_node}
    priorities = _priority_claims(valuation, flooding, claimed)
    claims = [*_loadable(valuation, [*of_the_node, *priorities], most)]
    least, groups = np.zeros_like(site.max_copies), []
    if claims or floods:
        held = {site.models[position] for position in wanted.nonzero()[0]}
        granted = pack(site, claims + floods, site.budget_mb, held).granted
        # Without the held models, the packer gives each claim its first variant: the smallest.
        for model in pack(site, granted, site.budget_mb).copies:
            least[site.position(model)] = 1
        groups = [_group(valuation, claim) for claim in granted]
    marks = np.array([task in flooding for task in valuation.tasks])
    return Reserved(valuation.table(least), groups, valuation.table(most) > 0, marks)


def _priority_claims(
    valuation: Valuation, flooding: set[str], claimed: set[str]
) -> Iterator[Claim]:
    """Yield a claim on the models that gain most, for each task above the lowest priority.

    A task in `claimed` gets some model anyway, so only its gain beyond the poorest one counts.
    """
    if not (priorities := valuation.site.priorities):
        return
    for row, gains in enumerate(valuation.gains_alone(_CLEAR_MS) * (valuation.limits > 0)):
        task = valuation.tasks[row]
        if task in priorities and task not in flooding and gains.any():
            anyway_ms = gains[gains > 0].min() if task in claimed else 0.0
            priority, gain_ms = priorities[task], float(gains.max() - anyway_ms)
            variants = valuation.variants_in(row, gains - anyway_ms >= _NEARLY_BEST * gain_ms)
            yield Claim(task, variants, Rank.BETTER_ANSWER, priority=priority, gain_ms=gain_ms)


def _flood_claims(valuation: Valuation, quickest: Sequence[int]) -> Iterator[Claim]:
    site = valuation.site
    for model in (site.models[position] for position in quickest):
        # Demand beyond what a model can answer is no reason to change to it.
        rps = min(valuation.rates_rps[model.task], model.capacity_rps)
        priority = site.priorities.get(model.task, -math.inf)
        yield Claim(model.task, (model.variant,), Rank.FLOOD, priority=priority, rps=rps)


def _loadable(valuation: Valuation, claims: Iterable[Claim], most: Copies) -> Iterator[Claim]:
    """Yield each claim with its task's demand, and with its loadable variants by size."""
    site = valuation.site
    for claim in claims:
        holder = site.holders.get(claim.task, claim.task)
        positions = sorted(_positions(site, holder, claim), key=site.sizes_mb.item)
        variants = tuple(site.models[each].variant for each in positions if most[each])
        yield replace(claim, task=holder, variants=variants, rps=valuation.rates_rps[holder])


def _positions(site: Site, holder: str, claim: Claim) -> list[int]:
    return [each for each in site.by_task[holder] if site.models[each].variant in claim.variants]


def _group(valuation: Valuation, claim: Claim) -> tuple[int, Marks]:
    site, marks = valuation.site, np.zeros(valuation.limits.shape[1], dtype=bool)
    for column, position in enumerate(site.by_task[claim.task]):
        marks[column] = site.models[position].variant in claim.variants
    return valuation.tasks.index(claim.task), marks
