"""`infida simulate`: what a network would give under a policy."""

import json
import math
import sys
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from infida_loadgen.traffic import SHIFT_EVERY, Popularity
from infida_models.errors import InputError

if TYPE_CHECKING:
    from infida.network import Network, Site

SLOTS = 240
EMULATED_RPS = 7500.0
REAL_RPS = 10.0
_INPUT_SUFFIXES = (".csv", ".tsv", ".yaml", ".yml")


class Compute(StrEnum):
    SHARED = "shared"
    PER_MODEL = "per-model"


def _number(low: float, high: float, meaning: str) -> Any:
    """A numeric flag. Unlike typer's own bounds, these also refuse NaN."""

    def check(value: float | None) -> float | None:
        if value is not None and not low <= value <= high:
            raise typer.BadParameter(f"should be from {low:g} to {high:g}")
        return value

    return Option(metavar="N", callback=check, help=meaning)


def simulate(
    network: Annotated[str, typer.Argument(help="A network file or a preset.")] = "demo",
    policy: Annotated[
        str,
        Option(
            help="infida-stable, infida, olag, lru, repository or module:Class; "
            "with hindsight: static-greedy, infida-offline, optimal."
        ),
    ] = "infida-stable",
    alpha: Annotated[
        float | None,
        _number(0, 1e12, "Higher trades latency for accuracy."),
    ] = None,
    rps: Annotated[
        float | None,
        Option(
            metavar="N",
            help="Requests a second. Default: 7,500 if the network is emulated, else 10.",
        ),
    ] = None,
    popularity: Annotated[
        Popularity | None, Option(help="Whether the popular tasks change. Default: fixed.")
    ] = None,
    shift_every: Annotated[
        int | None,
        _number(1, 1e18, "Requests between two slides. Default: 27 million."),
    ] = None,
    traffic: Annotated[
        Path | None, Option(help="Replay this CSV file of time, task, entry and count instead.")
    ] = None,
    slots: Annotated[
        int | None, _number(1, 1e9, "Slots to run. Default: 240, or all of --traffic.")
    ] = None,
    slot_seconds: Annotated[
        float | None,
        _number(0.05, 86_400, "Shorter slots react sooner."),
    ] = None,
    compute: Annotated[
        Compute | None, Option(help="Whether a node's models share one device's time.")
    ] = None,
    seed: Annotated[int, _number(0, 1e40, "The same seed gives the same result.")] = 0,
    eta: Annotated[
        str | None,
        Option(
            metavar="RATE|theorem",
            help="Fix INFIDA's learning rate. By default each node scales its own steps.",
        ),
    ] = None,
    refresh: Annotated[int, _number(1, 1e9, "INFIDA changes models only every so many slots.")] = 1,
    stretch: Annotated[int, _number(0, 1e9, "Grow that period from 1 over so many slots.")] = 0,
    trace: Annotated[
        Path | None, Option(help="Write each slot's requests and allocation here, as JSON lines.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Simulate a network slot by slot. Flags override the network file's values."""
    from rich.console import Console
    from rich.progress import Progress

    from infida import simulation
    from infida.network import load_network
    from infida.simulation.policies import PolicyChoice
    from infida.simulation.slot_trace import writing_trace
    from infida.simulation.summary import Summary
    from infida_loadgen.trace import read_trace

    choice = PolicyChoice(policy, _rate(eta), refresh, stretch)
    loaded = load_network(network).with_settings(
        alpha=alpha, slot_seconds=slot_seconds, compute=compute and compute.value
    )
    if trace:
        _protect_inputs(trace, [loaded.path, loaded.catalog.path, traffic])
    if traffic:
        if (rps, popularity, shift_every) != (None, None, None):
            raise InputError("--traffic sets the demand; drop --rps, --popularity, --shift-every")
        rows = read_trace(traffic, loaded.tasks, loaded.nodes)
        scenario = simulation.Scenario.from_trace(
            loaded, rows, slots=slots, seed=seed, sites=_sites(loaded)
        )
    else:
        if shift_every and popularity is not Popularity.SLIDING:
            raise InputError("--shift-every needs --popularity sliding")
        scenario = simulation.Scenario.generate(
            loaded,
            rps=(EMULATED_RPS if loaded.emulated else REAL_RPS) if rps is None else rps,
            slots=slots or SLOTS,
            seed=seed,
            popularity=popularity or Popularity.FIXED,
            shift_every=shift_every or SHIFT_EVERY,
            sites=_sites(loaded),
        )
        if popularity is Popularity.SLIDING and len(scenario.demands) == 1:
            _note("popularity does not shift within this run; lower --shift-every to see it slide")

    summary = Summary(scenario, policy)
    with ExitStack() as stack:
        write = trace and stack.enter_context(writing_trace(trace, scenario))
        bar = Progress(console=Console(stderr=True), transient=True)
        if sys.stderr.isatty():
            stack.enter_context(bar)
        task = bar.add_task("Simulating", total=scenario.slots)

        def on_slot(slot: simulation.Slot) -> None:
            summary.add(slot)
            bar.advance(task)
            if write:
                write(slot)

        planner = choice.planner(scenario)
        result = simulation.simulate(scenario, planner, on_slot)
    if as_json:
        print(json.dumps(summary.figures(result, planner)))
    else:
        Console(highlight=False, markup=False, emoji=False).print(summary.view(result, planner))


def _rate(eta: str | None) -> float | Literal["theorem"] | None:
    if eta is None:
        return None
    if eta == "theorem":
        return "theorem"
    try:
        rate = float(eta)
    except ValueError:
        rate = math.nan
    if not 0 < rate < math.inf:
        raise InputError(f"--eta should be a number above 0, like 1e-3, or 'theorem', not '{eta}'")
    return rate


def _protect_inputs(trace: Path, inputs: list[Path | None]) -> None:
    read = {path.resolve() for path in inputs if path}
    if trace.exists() and (trace.resolve() in read or trace.suffix.lower() in _INPUT_SUFFIXES):
        raise InputError(
            f"--trace is an output and would overwrite {trace}; name a new .jsonl file, "
            "and give recorded traffic to --traffic"
        )


def _sites(network: "Network") -> "dict[str, Site] | None":
    """A real network's nodes, by the catalog's figures where it has them and else as measured."""
    if network.emulated:
        return None
    unlisted = [
        node
        for node in network.nodes
        if not all(
            any(map(network.listed_performance(node), network.variants(task)))
            for task in network.tasks
        )
    ]
    measured = {}
    if unlisted:
        from infida.node.survey import measured_sites

        _note(
            f"the catalog has no figures for the devices of {', '.join(unlisted)}, "
            "so their models' speed and memory are as measured on this machine"
        )
        measured = measured_sites(network)
    return {n: measured[n] if n in unlisted else network.site(n) for n in network.nodes}


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)
