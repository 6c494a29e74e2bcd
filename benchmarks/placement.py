"""Placement against the optimum: the tables of the docs on placement, as Markdown.

Every run is 240 simulated slots, counted from slot 60. A cell reads "share of the optimum's gain /
share of the network's memory loaded a slot", both in percent.
"""

import argparse
import hashlib
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.random_networks import random_network
from infida.network import Network, load_network
from infida.placement import Probe, Reply
from infida.placement.policies.stable import Stable
from infida.simulation import Distributed, Plan, Planner, Scenario, simulate
from infida.simulation.optimum import lp_bound_ms, serve_best, solve
from infida.simulation.policies import PolicyChoice, Static
from infida_base.workloads.trace_file import read_trace
from infida_base.workloads.traffic import Popularity

SLOTS, FIRST_COUNTED, SLOTS_PER_SHIFT = 240, 60, 60
ALPHAS = (0.5, 1, 2, 4)
SHARED_RPS = (400, 1000, 7500)
ANY_RPS = (10, 100, 1000, 3000, 7500, 20_000, 100_000)
CACHE = Path(tempfile.gettempdir(), "infida-optima")

TRACES = Path(__file__).parents[2] / "shared/data/traffic"

Row = list[str]


class Deaf(Stable):
    """Hears of demand, but not of what other nodes hold."""

    def climb(self, probe: Probe) -> Probe | Reply:
        return super().climb(replace(probe, quotes=()))

    def descend(self, probe: Probe, reply: Reply) -> Reply:
        return super().descend(probe, replace(reply, quotes=()))


def changed(**settings: float) -> type[Stable]:
    return type("Changed", (Stable,), settings)


ABLATIONS = {
    "nothing": Stable,
    "quotes": Deaf,
    "edge first": changed(wait_slots=0),
    "early distrust": changed(first_requests=0),
    "taking turns": changed(turn_chance=1),
    "rent": changed(rent_share=0),
    "payback": changed(payback_slots=np.inf),
    "eviction margin": changed(eviction_margin=0),
    "repeat penalty": changed(repeat_move_penalty=0),
    "headroom": changed(headroom=0),
}


def scenario(
    network: Network | str, rps: float, mode: str = "fixed", seed: int = 0, **settings: float
) -> Scenario:
    """`mode` is fixed, sliding, or shared (fixed popularity on shared devices)."""
    network = load_network(network) if isinstance(network, str) else network
    network = network.with_settings(compute="shared" if mode == "shared" else None, **settings)
    return Scenario.generate(
        network,
        rps=rps,
        slots=SLOTS,
        seed=seed,
        popularity=Popularity.SLIDING if mode == "sliding" else Popularity.FIXED,
        shift_every=round(SLOTS_PER_SHIFT * rps * network.spec.slot_seconds),
    )


def optimal_ntag(case: Scenario, phase: int) -> float:
    demand = case.demands[phase]
    key = f"{case.network.fingerprint} {case.types} {demand.tolist()}"
    file = CACHE / hashlib.sha256(key.encode()).hexdigest()
    if not file.exists():
        CACHE.mkdir(exist_ok=True)
        file.write_text(str(solve(case, demand).gain_ms / demand.sum()))
    return float(file.read_text())


def measure(case: Scenario, planner: Planner) -> tuple[float, float]:
    result = simulate(case, planner).since(FIRST_COUNTED)
    phases, slots = np.unique(case.phases[FIRST_COUNTED:], return_counts=True)
    best = float(np.average([optimal_ntag(case, phase) for phase in phases], weights=slots))
    return 100 * result.ntag / best if best else 100.0, 100 * result.mu_mb / case.memory_mb


def cell(case: Scenario, planner: Planner | None = None) -> str:
    return "{:.1f} / {:.2f}".format(*measure(case, planner or Distributed(case, Stable)))


def paper_table(_: range) -> Iterator[Row]:
    yield ["Network", "alpha", "Fixed", "Sliding", *(f"Shared, {rps:,} rps" for rps in SHARED_RPS)]
    loads = [(7500, "fixed"), (7500, "sliding"), *((rps, "shared") for rps in SHARED_RPS)]
    for name in ("paper-2", "paper-1"):
        for alpha in ALPHAS:
            cells = [cell(scenario(name, rps, mode, alpha=alpha)) for rps, mode in loads]
            yield [f"`{name}`", f"{alpha:g}", *cells]


def random_table(seeds: range) -> Iterator[Row]:
    yield ["Network", "Nodes", "Tasks", "rps", "Fixed", "Sliding", "Shared, rps", "Shared"]
    for seed in seeds:
        network = random_network(seed)
        rps, shared_rps = ANY_RPS[seed % len(ANY_RPS)], SHARED_RPS[seed % len(SHARED_RPS)]
        yield [
            network.name,
            *(f"{count:,}" for count in (len(network.nodes), len(network.tasks), rps)),
            *(cell(scenario(network, rps, mode, seed)) for mode in ("fixed", "sliding")),
            f"{shared_rps:,}",
            cell(scenario(network, shared_rps, "shared", seed)),
        ]


def hard_cases() -> dict[str, Scenario]:
    return {
        "Fixed": scenario("paper-2", 7500, alpha=4),
        "Sliding": scenario("paper-2", 7500, "sliding", alpha=4),
        "Noisy": scenario("paper-2", 10, alpha=4, slot_seconds=2),
        "Shared": scenario("paper-2", 1000, "shared", alpha=1),
        "Shared mesh": scenario(random_network(3), 7500, "shared", seed=3),
    }


def policies_table(_: range) -> Iterator[Row]:
    cases = hard_cases()
    yield ["Policy", *cases]
    for name in ("infida-stable", "infida", "olag", "lru", "static-greedy"):
        planner = PolicyChoice(name).planner
        yield [f"`{name}`", *(cell(case, planner(case)) for case in cases.values())]


def ablation_table(_: range) -> Iterator[Row]:
    cases = hard_cases()
    yield ["Without", *cases]
    for name, policy in ABLATIONS.items():
        yield [name, *(cell(case, Distributed(case, policy)) for case in cases.values())]


def bursty_cases() -> Iterator[tuple[str, Scenario]]:
    for alpha in (1, 4):
        network = load_network("paper-2").with_settings(alpha=alpha)
        for path in sorted(TRACES.glob("*.csv")):
            rows = read_trace(path, network.tasks, network.nodes)
            yield f"{path.stem}, {alpha}", Scenario.from_trace(network, rows)
        bursty = Scenario.generate(network, rps=7500, slots=SLOTS, popularity=Popularity.BURSTY)
        yield f"`--popularity bursty`, {alpha}", bursty


def bursty_table(_: range) -> Iterator[Row]:
    """Cells give the NTAG itself, from the first slot."""
    names = ("infida-stable", "infida", "olag", "static-greedy")
    yield ["Demand, alpha", *(f"`{name}`" for name in names), "Best fixed", "Each slot"]
    for title, case in bursty_cases():
        results = [simulate(case, PolicyChoice(name).planner(case)) for name in names]
        cells = [f"{r.ntag:.1f} / {100 * r.mu_mb / case.memory_mb:.2f}" for r in results]
        for_mean = Plan(solve(case, case.counts.mean(axis=0)).allocation, routing=serve_best)
        fixed = Static(for_mean), PolicyChoice("infida-offline").planner(case)
        best_fixed = max(results[-1].ntag, *(simulate(case, planner).ntag for planner in fixed))
        bound = np.mean([lp_bound_ms(case, row) / row.sum() for row in case.counts])
        yield [title, *cells, f"{best_fixed:.1f}", f"{bound:.1f}"]


TABLES = {
    "bursty": bursty_table,
    "paper": paper_table,
    "random": random_table,
    "policies": policies_table,
    "ablation": ablation_table,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", action="append", choices=[*TABLES], help="default: all")
    parser.add_argument(
        "--seeds", nargs=2, type=int, default=(1000, 1008), help="range of the random networks"
    )
    arguments = parser.parse_args()
    for name in arguments.table or TABLES:
        print(f"\n## {name}\n")
        for number, row in enumerate(TABLES[name](range(*arguments.seeds))):
            print("|", " | ".join(row), "|", flush=True)
            if number == 0:
                print("| --- " * len(row) + "|")


if __name__ == "__main__":
    main()
