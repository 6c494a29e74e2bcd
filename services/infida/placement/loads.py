"""Comparing what a policy wants with what its node has really loaded.

A slow load must not be cancelled, and a failed one must not keep its memory reserved.
"""

import numpy as np

from infida.network import Site
from infida.placement.policy import Copies

# A load has failed when it is this many slots later than three times its usual duration.
LATE_SLOTS = 5
RETRY_SLOTS = 60


class Loads:
    def __init__(self) -> None:
        self._slots_late: dict[int, int] = {}
        self._slots_to_retry: dict[int, int] = {}

    def follow(self, site: Site, wanted: Copies, held: Copies) -> tuple[Copies, bool]:
        """`wanted` without the failed loads, and whether the late or failed loads changed."""
        missing = (wanted > held).nonzero()[0].tolist()
        late = {model: self._slots_late.get(model, 0) + 1 for model in missing}
        failed = {model: left - 1 for model, left in self._slots_to_retry.items() if left > 1}
        # A load may have had to queue behind all the others.
        usual_ms = sum(site.models[model].load_ms * wanted[model] for model in missing)
        for model, slots in late.items():
            if slots > LATE_SLOTS + 3 * usual_ms / 1000 / site.slot_seconds:
                failed[model] = RETRY_SLOTS
                wanted = wanted.copy()
                wanted[model] = held[model]
        before = self._slots_late.keys(), self._slots_to_retry.keys()
        self._slots_late, self._slots_to_retry = late, failed
        return wanted, (late.keys(), failed.keys()) != before

    def max_copies(self, site: Site, held: Copies) -> Copies:
        """The site's limits, with no more of a model whose load has lately failed."""
        most, failed = site.max_copies.copy(), [*self._slots_to_retry]
        most[failed] = held[failed]
        return most


def fitting(site: Site, copies: Copies) -> Copies:
    """As much of `copies` as the site allows, giving up the largest models first."""
    copies = np.minimum(copies, site.max_copies)
    while copies @ site.sizes_mb > site.budget_mb:
        copies[np.argmax(site.sizes_mb * (copies > 0))] -= 1
    return copies
