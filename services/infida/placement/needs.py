"""What bundles gain from requests that only some variants can serve."""

from collections.abc import Sequence

import numpy as np

from infida.network.site import Floats
from infida.placement.policy import Copies, Need
from infida.placement.valuation import Valuation


class NeedValuation:
    """The arrays have the axes of `Valuation`: T tasks, B bundles, V variants."""

    def __init__(self, valuation: Valuation, needs: Sequence[Need]) -> None:
        self._capacities_rps = valuation.capacities_rps
        self._needs: list[tuple[float, Floats]] = []
        """Each need's rate, and its savings as TV."""
        self.useful = np.zeros(valuation.limits.shape, dtype=bool)
        for need in needs:
            savings_ms = np.zeros(len(valuation.site.models))
            savings_ms[[*need.savings_ms]] = [*need.savings_ms.values()]
            self._needs.append((need.rps, table := valuation.table(savings_ms)))
            self.useful |= table > 0

    def gains_and_loads(self, bundles: Copies) -> tuple[Floats, Floats]:
        """TB: the gain a second, and the share of a device's time that the requests would take."""
        gains, loads = np.zeros((2, *bundles.shape[:2]))
        capacities = self._capacities_rps[:, None]
        for rps, savings_ms in self._needs:
            served = np.minimum(rps, bundles * capacities) * (savings_ms[:, None] > 0)
            gains += (served * savings_ms[:, None]).max(axis=2)
            loads += (served / capacities).max(axis=2)
        return gains, loads
