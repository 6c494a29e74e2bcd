"""`infida-coupled`: the paper's algorithm, with the rounding of successive slots coupled.

Every slot is rounded with the same random numbers, so models change only as far as fractions do.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from infida.network import Site
from infida.placement.mirror import STRIDE
from infida.placement.policies.infida import Infida
from infida.placement.policy import Decision
from infida.placement.rounding import Chosen, depround_in_tree, fill_budget

# The step grows while successive moves point the same way, and shrinks while they only wander.
SAME_WAY = 0.5
GROWTH, SHRINKAGE = 1.5, 0.8
SHORTEST_STRIDE = 0.05


class Coupled(Infida):
    def __init__(
        self,
        site: Site,
        rng: np.random.Generator,
        *,
        eta: float | None = None,
        refresh: int = 1,
        stretch: int = 0,
    ) -> None:
        super().__init__(site, rng, eta=eta, refresh=refresh, stretch=stretch)
        self._seed = int(rng.integers(2**32))
        self._last_move = np.zeros_like(self.ascent.fractions)

    def decide(self) -> Decision:
        ascent, before = self.ascent, self.ascent.fractions
        decision = super().decide()
        move = (ascent.fractions - before) * ascent.sizes_mb
        if lengths := np.linalg.norm(move) * np.linalg.norm(self._last_move):
            factor = GROWTH if move @ self._last_move > SAME_WAY * lengths else SHRINKAGE
            ascent.stride = min(max(ascent.stride * factor, SHORTEST_STRIDE), STRIDE)
        self._last_move = move
        return decision

    def draw(self) -> Chosen:
        fractions, sizes_mb = self.ascent.fractions, self.ascent.sizes_mb
        draws = np.random.default_rng(self._seed).random(fractions.size)
        chosen = depround_in_tree(fractions, sizes_mb, draws) == 1.0
        # The room that is left goes first to copies that are loaded already.
        return fill_budget(chosen, sizes_mb, self.site.budget_mb, fractions + self._chosen)

    def state(self) -> dict[str, Any]:
        return super().state() | {"seed": self._seed, "stride": self.ascent.stride}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self._seed = int(state.get("seed", self._seed))
        self.ascent.stride = float(state.get("stride", STRIDE))
