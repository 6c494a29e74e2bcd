"""Creating the planner for a policy's name and options."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

from infida.placement.policies.infida import Infida
from infida.placement.registry import HINDSIGHT, find_policy
from infida.simulation.offline import ITERATIONS, offline_infida
from infida.simulation.optimum import Optimal
from infida.simulation.planner import Distributed, Plan, Planner
from infida.simulation.scenario import Scenario
from infida.simulation.serving import Outcome
from infida.simulation.static_greedy import static_greedy
from infida.simulation.theorem import theorem_rate
from infida_base.errors import InputError, require_extra


def _is_online_infida(name: str) -> bool:
    return name not in HINDSIGHT and issubclass(find_policy(name), Infida)


@dataclass(frozen=True)
class PolicyChoice:
    """A policy by name, with INFIDA's options. Making one checks that they go together."""

    name: str
    eta: float | Literal["theorem"] | None = None
    refresh: int = 1
    stretch: int = 0
    iterations: int = ITERATIONS
    """The number of steps that `infida-offline` takes before it rounds."""

    @classmethod
    def each_of(
        cls, names: list[str], eta: float | Literal["theorem"] | None, refresh: int, stretch: int
    ) -> list[Self]:
        """Give the options to the policies that take them. If none does, raise InputError."""
        online = [name for name in names if _is_online_infida(name)]
        learning = [*online, *(name for name in names if name == "infida-offline")]
        return [
            cls(
                name,
                eta if name in (learning or names) else None,
                *((refresh, stretch) if name in (online or names) else (1, 0)),
            )
            for name in names
        ]

    def __post_init__(self) -> None:
        online = _is_online_infida(self.name)
        if self.name == "optimal":
            require_extra("simulate", "scipy", "the policy 'optimal'")
        if self.eta is not None and not online and self.name != "infida-offline":
            raise InputError(f"'{self.name}' takes no --eta; use --policy infida or infida-offline")
        if (self.refresh > 1 or self.stretch) and not online:
            raise InputError(f"'{self.name}' takes no --refresh or --stretch; use --policy infida")
        if self.stretch and self.refresh == 1:
            raise InputError("--stretch needs a period to grow to; add --refresh 32, for example")

    def planner(self, scenario: Scenario) -> Planner:
        eta = theorem_rate(scenario) if isinstance(self.eta, str) else self.eta
        if self.name == "optimal":
            return Optimal(scenario)
        if self.name == "static-greedy":
            return Static(Plan(static_greedy(scenario)))
        if self.name == "infida-offline":
            return Static(offline_infida(scenario, eta, self.iterations))
        policy = find_policy(self.name)
        if issubclass(policy, Infida) and (eta is not None or self.refresh > 1):
            tuned = partial(policy, eta=eta, refresh=self.refresh, stretch=self.stretch)
            return Distributed(scenario, tuned)
        return Distributed(scenario, policy)


@dataclass(frozen=True)
class Static:
    """A planner that gives the same plan for every slot."""

    fixed: Plan

    def plan(self, slot: int) -> Plan:
        return self.fixed

    def observe(self, outcome: Outcome) -> None:
        pass
