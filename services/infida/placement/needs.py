"""What bundles gain from the requests that only some models can serve."""

from collections.abc import Sequence

import numpy as np

from infida.network.site import Floats
from infida.placement.policy import Copies, Need
from infida.placement.valuation import Valuation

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
        """Return the gain a second, and the share of a device's time that the needs take (TB)."""
        gains, loads = np.zeros((2, *bundles.shape[:2]))
        capacities = self._capacities_rps[:, None]
        for rps, savings_ms in self._needs:
            served = np.minimum(rps, bundles * capacities) * (savings_ms[:, None] > 0)
            gains += (served * savings_ms[:, None]).max(axis=2)
            if rps > _RARE_RPS:
                loads += (served / capacities).max(axis=2)
        return gains, loads
