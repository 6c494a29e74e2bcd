"""The simulations that the experiments ask for. Equal runs are done once, on several cores."""

import multiprocessing
import os
import signal
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from infida.network import load_network
from infida.simulation.offline import ITERATIONS
from infida.simulation.policies import PolicyChoice
from infida.simulation.scenario import Scenario
from infida.simulation.simulator import Result, Slot, simulate
from infida.simulation.summary import ntag_bound
from infida_base.workloads.traffic import Popularity

PAPER_RPS = 7500
SLOT_SECONDS = 60
COMPARED = ("infida", "infida-offline", "olag", "static-greedy")
MOST_JOBS = 8


class Run(NamedTuple):
    network: str
    policy: PolicyChoice
    alpha: float
    rps: int
    popularity: Popularity
    slots: int
    warm_up: int
    """The number of first slots that comparisons skip, since policies start in different states."""
    shift_every: int
    seed: int


@dataclass(frozen=True)
class Scale:
    """How long and how finely the experiments run."""

    seeds: int
    hour: int
    """The number of slots that stand for the paper's hour.

    That hour is the time between two shifts of popularity, at the paper's usual rate.
    """
    alphas: tuple[float, ...]
    rates: tuple[int, ...]
    iterations: int
    preview: bool = False

    @property
    def warm_up(self) -> int:
        return self.hour // 2

    def runs(
        self,
        network: str,
        policies: Iterable[str | PolicyChoice],
        popularity: Popularity,
        alphas: Iterable[float] = (1,),
        rates: Iterable[int] = (PAPER_RPS,),
    ) -> list[Run]:
        """Return a run for every combination and every seed.

        Sliding runs are long enough to see all four rankings of the tasks.
        """
        slots = self.hour * (4 if popularity is Popularity.SLIDING else 2)
        shift_every = self.hour * SLOT_SECONDS * PAPER_RPS
        choices = [
            PolicyChoice(policy, iterations=self.iterations) if isinstance(policy, str) else policy
            for policy in policies
        ]
        return [
            Run(network, choice, alpha, rps, popularity, slots, self.warm_up, shift_every, seed)
            for choice, alpha, rps, seed in product(choices, alphas, rates, range(self.seeds))
        ]


FULL = Scale(3, 60, (0.5, 1, 2, 3, 4, 5, 6), (5000, 7083, 10_000), ITERATIONS)
QUICK = Scale(1, 10, (1, 4), (7083, 10_000), iterations=10, preview=True)


class Holding(NamedTuple):
    """The fractional copies of one variant of the most popular task, on one tier.

    It is the mean over the tier's nodes that the task's requests pass.
    """

    tier: int
    variant: str
    accuracy: float
    copies: float


@dataclass(frozen=True)
class Measurement:
    result: Result
    bound: float
    """The NTAG that no policy can expect to pass after the warm-up."""
    holdings: list[Holding]
    """The holdings, averaged over the later half of the run."""


def default_jobs() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_JOBS)


def measure_all(runs: Collection[Run], jobs: int) -> Iterator[tuple[Run, Measurement]]:
    """Yield each run with its measurement, in the order in which the runs finish."""
    # The long runs go first, so that all cores finish at about the same time.
    ordered = sorted(runs, key=lambda run: (run.network, -run.slots, run.seed, run.alpha, run.rps))
    if jobs == 1:
        yield from map(_measure, ordered)
        return
    # Workers ignore Ctrl-C; leaving the block ends them.
    ignore_interrupt = (signal.SIGINT, signal.SIG_IGN)
    with multiprocessing.get_context("spawn").Pool(jobs, signal.signal, ignore_interrupt) as pool:
        yield from pool.imap_unordered(_measure, ordered)


_network = cache(load_network)


def _scenario(run: Run) -> Scenario:
    return Scenario.generate(
        _network(run.network).with_settings(alpha=run.alpha),
        rps=run.rps,
        slots=run.slots,
        seed=run.seed,
        popularity=run.popularity,
        shift_every=run.shift_every,
    )


@cache
def _bound(run: Run) -> float:
    return ntag_bound(_scenario(run), run.warm_up)


def _measure(run: Run) -> tuple[Run, Measurement]:
    scenario = _scenario(run)
    fractional = {node: np.zeros(len(site.models)) for node, site in scenario.sites.items()}
    later = range(run.slots // 2, run.slots)

    def average(slot: Slot) -> None:
        if slot.number in later:
            for node, copies in slot.plan.fractional.items():
                fractional[node] += copies / len(later)

    result = simulate(scenario, run.policy.planner(scenario), average)

    task = scenario.types[0].task
    routes = [r for k, r in zip(scenario.types, scenario.routes, strict=True) if k.task == task]
    pinned = routes[0].repository_model
    holdings = [Holding(0, pinned.variant, pinned.accuracy, 1.0)]
    for tier in range(1, len(routes[0].nodes)):
        nodes = sorted({route.nodes[-1 - tier] for route in routes})
        site = scenario.sites[nodes[0]]
        for position in site.by_task[task]:
            model = site.models[position]
            copies = [fractional[node][position] for node in nodes]
            holdings.append(Holding(tier, model.variant, model.accuracy, float(np.mean(copies))))
    bound = _bound(run._replace(policy=PolicyChoice("repository")))
    return run, Measurement(result, bound, holdings)
