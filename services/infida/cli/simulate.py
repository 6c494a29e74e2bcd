"""`infida simulate`: what a network would give under a policy."""

import json
import math
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from infida.cli.demo_choice import runnable_source
from infida.cli.tables import print_table
from infida.placement.registry import DEFAULT_POLICY
from infida_base.errors import InputError
from infida_base.flags import AsJson, number
from infida_base.progress import note
from infida_base.workloads.traffic import SHIFT_EVERY, Popularity

if TYPE_CHECKING:
    from infida.network import Network, Site
    from infida.simulation.planner import Planner
    from infida.simulation.policies import PolicyChoice
    from infida.simulation.scenario import Scenario
    from infida.simulation.simulator import Result
    from infida.simulation.summary import Summary

SLOTS = 240
EMULATED_RPS = 7500.0
REAL_RPS = 10.0
_MOST_TRACE_SLOTS = 100_000
_INPUT_SUFFIXES = (".csv", ".tsv", ".yaml", ".yml")
_IGNORED = (
    "min_accuracy", "max_latency_ms", "stay_at_site", "escalate", "audit", "trial", "tiles",
    "keep_most_accurate",
)  # fmt: skip
"""These keys of a task change nothing in how the simulator serves its requests."""


def simulate(
    network: Annotated[str, typer.Argument(help="A network file or a preset.")] = "demo",
    policy: Annotated[
        list[str] | None,
        Option(
            show_default="infida-stable",
            help="infida-stable, infida, infida-coupled, olag, lru, repository or module:Class; "
            "with hindsight: static-greedy, infida-offline, optimal. Repeat it to compare.",
        ),
    ] = None,
    alpha: Annotated[float | None, number("Higher trades latency for accuracy.", 0, 1e12)] = None,
    rps: Annotated[
        float | None,
        Option(metavar="N", help="Requests a second. Default: 7,500 if emulated, else 10."),
    ] = None,
    popularity: Annotated[
        Popularity | None,
        Option(help="Whether tasks change rank, or come in bursts. Default: fixed."),
    ] = None,
    shift_every: Annotated[
        int | None, number("Requests between two slides. Default: 27 million.", 1, 1e18)
    ] = None,
    traffic: Annotated[
        Path | None, Option(help="Replay this CSV file of time, task, entry and count instead.")
    ] = None,
    slots: Annotated[
        int | None, number("Slots to run. Default: 240, or all of --traffic.", 1, 1e9)
    ] = None,
    slot_seconds: Annotated[
        float | None, number("Shorter slots react sooner.", 0.05, 86_400)
    ] = None,
    compute: Annotated[
        Literal["shared", "per-model"] | None,
        Option(help="Whether a node's models share one device's time."),
    ] = None,
    seed: Annotated[int, number("The same seed gives the same result.", 0, 1e40)] = 0,
    eta: Annotated[
        str | None,
        Option(
            metavar="RATE|theorem",
            help="Fix INFIDA's learning rate. By default each node scales its own steps.",
        ),
    ] = None,
    refresh: Annotated[int, number("INFIDA changes models only every so many slots.", 1, 1e9)] = 1,
    stretch: Annotated[int, number("Grow that period from 1 over so many slots.", 0, 1e9)] = 0,
    trace: Annotated[
        Path | None, Option(help="Write each slot's requests and allocation here, as JSON lines.")
    ] = None,
    as_json: AsJson = False,
    image_kb: Annotated[
        float | None, number("A request's size on links with mbit_s. Default: 70.", 0, 1e6)
    ] = None,
) -> None:
    """Simulate a network slot by slot. Flags override the network file's values."""
    from rich.console import Console

    from infida import simulation
    from infida.network import load_network
    from infida.simulation.policies import PolicyChoice
    from infida_base.workloads.trace_file import read_trace

    names = [*dict.fromkeys(policy or [DEFAULT_POLICY])]
    choices = PolicyChoice.each_of(names, _rate(eta), refresh, stretch)
    if trace and len(names) > 1:
        raise InputError("--trace is for one policy; give only one --policy")
    loaded = load_network(runnable_source(network)).with_settings(
        alpha=alpha, slot_seconds=slot_seconds, compute=compute
    )
    if alpha is not None and (own := [t.name for t in loaded.spec.tasks if t.alpha is not None]):
        note(f"note: --alpha does not change the tasks that have their own: {', '.join(own)}")
    if ignored := [key for key in _IGNORED if any(getattr(t, key) for t in loaded.spec.tasks)]:
        note(f"note: the simulator ignores {', '.join(ignored)}; 'infida rehearse' does not")
    if trace:
        _protect_inputs(trace, [loaded.path, loaded.catalog.path, traffic])
    if traffic:
        if (rps, popularity, shift_every) != (None, None, None):
            raise InputError("--traffic sets the demand; drop --rps, --popularity, --shift-every")
        seconds = loaded.spec.slot_seconds
        advice = (
            f"which is over {_MOST_TRACE_SLOTS:,} slots of {seconds:g} s; correct the time, raise "
            "--slot-seconds, or say with --slots how many to run"
        )
        longest = math.inf if slots else _MOST_TRACE_SLOTS * seconds
        rows = read_trace(traffic, loaded.written_tasks, loaded.nodes, longest, advice)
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
            note("note: popularity does not shift within this run; lower --shift-every to see it")

    if image_kb is not None:
        if not any(link.mbit_s for link in loaded.spec.links):
            note("note: --image-kb changes nothing, because no link has mbit_s")
        scenario = replace(scenario, image_kb=image_kb)

    console = Console(highlight=False, markup=False, emoji=False)
    runs = [
        _run(scenario, name, choice, trace) for name, choice in zip(names, choices, strict=True)
    ]
    figures = [summary.figures(result, planner) for summary, result, planner in runs]
    if as_json:
        print(json.dumps(figures[0] if len(runs) == 1 else {"policies": figures}))
    elif len(runs) == 1:
        summary, result, planner = runs[0]
        console.print(summary.view(result, planner))
    else:
        _print_comparison(figures)


def _run(
    scenario: "Scenario", name: str, choice: "PolicyChoice", trace: Path | None
) -> tuple["Summary", "Result", "Planner"]:
    from rich.console import Console
    from rich.progress import Progress

    from infida import simulation
    from infida.simulation.slot_trace import writing_trace
    from infida.simulation.summary import Summary

    summary = Summary(scenario, name)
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
        return summary, simulation.simulate(scenario, planner, on_slot), planner


def _print_comparison(figures: list[dict[str, Any]]) -> None:
    title = "Simulated {network}: {slots:,} slots, alpha {alpha:g}, seed {seed}".format(
        **figures[0]
    )
    columns = {
        "ntag": ">Gain ms (NTAG)",
        "latency_ms": ">Latency ms",
        "inaccuracy": ">Inaccuracy",
        "mu_mb": ">Loaded MB a slot (MU)",
    }
    if "refused" in figures[0]:
        columns["refused"] = ">Refused"
    rows = ([row["policy"], *(f"{row[key]:,.1f}" for key in columns)] for row in figures)
    print_table(["Policy", *columns.values()], rows, title)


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
    """Return the sites of a real network, or None for an emulated one.

    A node gets the catalog's figures if the catalog has them. Otherwise its models are measured.
    """
    if network.emulated:
        return None
    unlisted = network.unlisted_nodes()
    measured = {}
    if unlisted:
        from infida.node.execution.measuring import measured_sites

        note(
            f"note: the catalog has no figures for the devices of {', '.join(unlisted)}, "
            "so their models' speed and memory are as measured on this machine"
        )
        measured = measured_sites(network)
    return {n: measured[n] if n in unlisted else network.site(n) for n in network.nodes}
