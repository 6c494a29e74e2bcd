"""Every experiment, in the paper's order."""

from infida.simulation.experiments.allocation import ALLOCATION
from infida.simulation.experiments.alpha import GAIN, SERVICE
from infida.simulation.experiments.experiment import Experiment
from infida.simulation.experiments.load import LOAD
from infida.simulation.experiments.refresh import REFRESH
from infida.simulation.experiments.regret import REGRET
from infida.simulation.experiments.tradeoff import TRADEOFF
from infida_base.document import suggest
from infida_base.errors import InputError

EXPERIMENTS = {
    experiment.name: experiment
    for experiment in (ALLOCATION, SERVICE, GAIN, REFRESH, LOAD, TRADEOFF, REGRET)
}


def select(names: list[str] | None) -> list[Experiment]:
    """Return the experiments with those names, or all of them if no name is given."""
    for name in names or ():
        if name not in EXPERIMENTS:
            raise InputError(f"unknown experiment '{name}'; {suggest(name, EXPERIMENTS)}")
    return [found for name, found in EXPERIMENTS.items() if not names or name in names]
