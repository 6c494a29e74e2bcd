"""Which tasks flood a node's shared device, and which of their models answer most.

In a flood the device is full whatever the node holds. Every choice of tasks then gains about the
same, and noise would decide between them anew in each slot. So gain is not compared for these
tasks. Each gets its quickest model, for as many tasks as fit, and the node keeps that until the
flood is over.
"""

from collections.abc import Mapping

from infida.network import Site
from infida.placement.policy import Copies

# A task is short of capacity when its entry nodes refuse this share of its requests.
_SHORT_SHARE = 0.05
# A flood begins at the first share of refusals and ends at the second. The gap keeps a node from
# going back to slower models as soon as the quick ones have helped.
_BEGINS_SHARE, _ENDS_SHARE = 0.25, 0.02
# Measured speeds drift, so a held model gives way only to one that is this much quicker.
_CLEARLY_QUICKER = 1.25


class Flood:
    def __init__(self) -> None:
        self.tasks: frozenset[str] = frozenset()
        """These tasks have been short of capacity since the flood began.

        Without a flood, this is empty.
        """

    def follow(
        self, site: Site, rps: Mapping[str, float], refused_rps: Mapping[str, float]
    ) -> bool:
        """Take one slot's rates by task, over all entry nodes. Return whether `tasks` changed."""
        before = self.tasks
        short = {task for task in rps if refused_rps[task] > _SHORT_SHARE * rps[task]}
        tasks = sorted(short | {task for task in before if rps.get(task)})
        refused, wanted = (sum(rates[task] for task in tasks) for rates in (refused_rps, rps))
        load = sum(rps[task] / site.capacities_rps[site.by_task[task]].max() for task in tasks)
        least_share = _ENDS_SHARE if before else _BEGINS_SHARE
        is_flooded = site.shared and refused > least_share * wanted and (before or load > 1)
        self.tasks = frozenset(tasks if is_flooded else ())
        return self.tasks != before

    def quickest(self, site: Site, held: Copies, most: Copies) -> list[int]:
        """Return the position of the quickest model that the node can load, for each task."""
        speeds = site.capacities_rps * (1 + (_CLEARLY_QUICKER - 1) * (held > 0))
        loadable = (most > 0) & (site.sizes_mb <= site.budget_mb)
        groups = sorted((site.by_task[task] for task in self.tasks), key=min)
        choices = ([each for each in positions if loadable[each]] for positions in groups)
        return [max(positions, key=speeds.item) for positions in choices if positions]
