"""The paper's algorithm, with a hard budget: mirror ascent on fractions, rounded by DepRound."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from infida.network.site import Floats, Site
from infida.placement.messages import Probe, Reply
from infida.placement.mirror import LOG_FLOOR, MirrorAscent
from infida.placement.policy import Decision, Policy, Usage
from infida.placement.rounding import Chosen
from infida.placement.subgradient import Subgradient, worst_needed_cost

STATE_VERSION = 1


class Infida(Policy):
    """INFIDA on one node.

    `eta` is the paper's learning rate; by default each node scales its own steps. The fractions
    learn every slot, but models are drawn from them only every `refresh` slots (the paper's B).
    With `stretch`, that period grows from 1 to `refresh` over so many slots.
    """

    uses_probes = True

    def __init__(
        self,
        site: Site,
        rng: np.random.Generator,
        *,
        eta: float | None = None,
        refresh: int = 1,
        stretch: int = 0,
    ) -> None:
        super().__init__(site, rng)
        self._refresh, self._stretch = refresh, stretch
        self.ascent = MirrorAscent(site, eta)
        self._chosen = np.zeros(self.ascent.model_of.size, dtype=bool)
        self._slot = self._next_draw = 0
        self._subgradient = self._open_slot()

    def observe(self, usage: Usage) -> None:
        super().observe(usage)
        self._subgradient.observe(usage)

    def climb(self, probe: Probe) -> Probe | Reply:
        return self._subgradient.climb(probe)

    def turn(self, probe: Probe, repository_cost_ms: float) -> Reply:
        return Reply(worst_needed_cost(probe, repository_cost_ms))

    def descend(self, probe: Probe, reply: Reply) -> Reply:
        self._subgradient.descend(probe, reply)
        return reply

    def decide(self) -> Decision:
        ascent = self.ascent
        ascent.step(self.take_subgradient())
        if self._slot >= self._next_draw:
            self._chosen = self.draw()
            self._next_draw = self._slot + self._period()
        self._slot += 1
        self._subgradient = self._open_slot()
        return Decision(ascent.copies(self._chosen), ascent.fractional_copies())

    def draw(self) -> Chosen:
        return self.ascent.draw(self.rng)

    def take_subgradient(self) -> Floats:
        return self._subgradient.take()

    def state(self) -> dict[str, Any]:
        ascent = self.ascent
        logs: dict[str, dict[str, list[float]]] = {}
        for position, log in zip(ascent.model_of, ascent.log_fractions.tolist(), strict=True):
            model = self.site.models[position]
            logs.setdefault(model.task, {}).setdefault(model.variant, []).append(log)
        return {
            "version": STATE_VERSION,
            "steepest": ascent.steepest,
            "log_fractions": logs,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        if state.get("version") != STATE_VERSION or "log_fractions" not in state:
            return
        ascent = self.ascent
        # A copy that the state does not know starts as it would on a new node.
        logs = ascent.log_fractions.copy()
        by_task = dict(state["log_fractions"])
        for task, holder in self.site.holders.items():
            if task in by_task:
                by_task.setdefault(holder, by_task[task])
        for position, model in enumerate(self.site.models):
            saved = by_task.get(model.task, {}).get(model.variant, ())
            for copy, log in zip(np.flatnonzero(ascent.model_of == position), saved, strict=False):
                logs[copy] = min(log, 0.0) if math.isfinite(log) else LOG_FLOOR
        ascent.steepest = float(state["steepest"])
        ascent.move_to(logs)
        self._next_draw = self._slot
        self._subgradient = self._open_slot()

    def _period(self) -> int:
        grown = min(self._slot / self._stretch, 1.0) if self._stretch else 1.0
        return round(1 + (self._refresh - 1) * grown)

    def _open_slot(self) -> Subgradient:
        ascent = self.ascent
        # On a live node a probe can arrive before the slot ends. It then uses the last usage.
        return Subgradient(self.site, ascent.model_of, ascent.fractions, self._chosen, self.usage)
