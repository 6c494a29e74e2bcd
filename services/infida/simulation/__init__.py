"""The slot simulator: what a network would give under a policy, without running it.

May import `placement` and `network`, and never `node`.
"""

from infida.simulation.planner import Distributed, Plan, Planner, PolicyFactory
from infida.simulation.scenario import Scenario
from infida.simulation.serving import Allocation, Outcome, serve
from infida.simulation.simulator import Result, Slot, simulate

__all__ = [
    "Allocation",
    "Distributed",
    "Outcome",
    "Plan",
    "Planner",
    "PolicyFactory",
    "Result",
    "Scenario",
    "Slot",
    "serve",
    "simulate",
]
