"""Offline INFIDA: it runs INFIDA's ascent on the whole run's mean gain, and rounds once."""

from functools import partial

import numpy as np

from infida.network.site import Floats, Site
from infida.placement.policies.infida import Infida
from infida.simulation.planner import Distributed, Plan
from infida.simulation.scenario import Scenario
from infida.simulation.serving import Allocation, serve

ITERATIONS = 40
# The stride is longer than online, because the mean of the states evens out any overshoot.
STRIDE = 5.0
DRAWS = 8
# Recorded traffic can have a phase for every slot; each step then sees a sample of them.
MOST_PHASES = 8


class _Averaging(Infida):
    """Steps along a weighted sum of several demands' subgradients."""

    def __init__(self, site: Site, rng: np.random.Generator, eta: float | None) -> None:
        super().__init__(site, rng, eta=eta)
        self.ascent.stride = STRIDE
        self._sum = np.zeros_like(self.ascent.fractions)

    def add_subgradient(self, weight: float) -> None:
        self._sum += weight * super().take_subgradient()

    def take_subgradient(self) -> Floats:
        total, self._sum = self._sum, np.zeros_like(self._sum)
        return total


def offline_infida(
    scenario: Scenario, eta: float | None = None, iterations: int = ITERATIONS
) -> Plan:
    """Return one plan for the whole run.

    It averages the fractional states of the later half of the iterations, makes a few DepRound
    draws from that mean, and takes the best draw.
    """
    rng = np.random.default_rng([scenario.seed, 4])
    network = Distributed(scenario, partial(_Averaging, eta=eta))
    nodes = {name: p for name, p in network.policies.items() if isinstance(p, _Averaging)}
    sums = {name: np.zeros_like(node.ascent.fractions) for name, node in nodes.items()}
    for iteration in range(iterations):
        allocation = network.plan(iteration).allocation
        for demand, weight in _weighted_demands(scenario, rng):
            network.observe(serve(scenario, allocation, demand))
            for node in nodes.values():
                node.add_subgradient(weight)
        if iteration >= iterations // 2:
            for name, node in nodes.items():
                sums[name] += node.ascent.fractions

    ascents = {name: node.ascent for name, node in nodes.items()}
    for name, ascent in ascents.items():
        # The projection's scaling turns the sum into the mean.
        ascent.move_to(np.log(np.maximum(sums[name], np.finfo(float).tiny)))
    demands = _weighted_demands(scenario, rng)

    def gain_ms(allocation: Allocation) -> float:
        return sum(weight * serve(scenario, allocation, row).gain_ms for row, weight in demands)

    draws = ({name: a.copies(a.draw(rng)) for name, a in ascents.items()} for _ in range(DRAWS))
    return Plan(max(draws, key=gain_ms), {n: a.fractional_copies() for n, a in ascents.items()})


def _weighted_demands(scenario: Scenario, rng: np.random.Generator) -> list[tuple[Floats, float]]:
    phases = scenario.phases
    if len(scenario.demands) > MOST_PHASES:
        phases = rng.choice(phases, MOST_PHASES)
    rows, slots = np.unique(phases, return_counts=True)
    return list(zip(scenario.demands[rows], (slots / phases.size).tolist(), strict=True))
