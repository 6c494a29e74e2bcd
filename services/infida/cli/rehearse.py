"""`infida rehearse`: run a network's real nodes in virtual time."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from infida.cli import options
from infida.cli.demo_choice import runnable_source
from infida.cli.tables import print_table
from infida.placement.registry import DEFAULT_POLICY, find_policy
from infida_base.errors import InputError
from infida_base.flags import AsJson, number
from infida_base.progress import note
from infida_base.workloads.traffic import Popularity
from infida_loadgen import flags

if TYPE_CHECKING:
    from infida.network import Network

_COLUMNS = (">sent", ">ok", ">shed", ">failed", ">p50 ms", ">p99 ms", ">accuracy", ">gain ms")


def rehearse(
    network: Annotated[
        str | None,
        typer.Argument(metavar="NETWORK", help="A network file or a preset. Not with --search."),
    ] = None,
    faults: Annotated[Path | None, typer.Option(help="A file of faults and their times.")] = None,
    rps: flags.Rps = 10,
    warmup: flags.Warmup = None,
    duration: flags.Duration = None,
    popularity: flags.PopularityName = Popularity.FIXED,
    shift_every: flags.ShiftEvery = None,
    task: flags.Tasks = None,
    entry: flags.Entries = None,
    all_entries: flags.AllEntries = False,
    traffic: flags.Recording = None,
    images: flags.Images = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same run.")] = 0,
    policy: Annotated[
        list[str] | None,
        typer.Option(help=f"{options.POLICIES} Repeat it to compare.", show_default=DEFAULT_POLICY),
    ] = None,
    slot_seconds: options.SlotSeconds = None,
    search: Annotated[
        int | None,
        typer.Option(min=1, help="Draw so many networks with faults, from --seed on; check each."),
    ] = None,
    csv: flags.Csv = None,
    plot: flags.Plot = None,
    as_json: AsJson = False,
    alpha: Annotated[
        float | None, number("Use this alpha for every task.", 0, 1e12, "the file's")
    ] = None,
) -> None:
    """Run the real nodes on a virtual clock, with emulated devices, traffic and faults."""
    from infida.network import load_network
    from infida.rehearsal import report
    from infida.rehearsal.faults import load_faults
    from infida.rehearsal.profiles import profiles_of
    from infida.rehearsal.traffic import rehearse, target_of
    from infida.rehearsal.world import Setup
    from infida_loadgen import progress
    from infida_loadgen.report import as_text, write_csv

    policies = [*dict.fromkeys(policy or [DEFAULT_POLICY])]
    for name in policies:
        find_policy(name)
    if (network is None) == (search is None):
        raise InputError("name a network to rehearse, or give --search, which draws its own")
    if len(policies) > 1 and (csv or plot or search):
        raise InputError("--csv, --plot and --search are for one policy; give only one --policy")
    if network is None:
        if alpha is not None:
            raise InputError("--search draws its own alpha; drop --alpha")
        return _search(range(seed, seed + (search or 0)), policies[0])
    flags.check_outputs(csv, plot)

    def overridden(written: "Network") -> "Network":
        return written.with_alpha(alpha).with_settings(slot_seconds=slot_seconds)

    loaded = overridden(load_network(runnable_source(network)))
    planned, changes = load_faults(faults, loaded) if faults else ([], {})
    changes = {name: overridden(new) for name, new in changes.items()}
    schedule = flags.TrafficFlags(
        warmup, duration, popularity, shift_every, task, entry, all_entries, traffic, seed
    ).schedule(target_of(loaded), rps)
    if planned and planned[-1].at > (end := schedule.warmup + schedule.duration):
        note(f"warning: the traffic ends at {end:g} s, before the last fault; raise --duration")
    profiles = profiles_of([loaded, *changes.values()])
    payloads, runs = flags.payloads(images, loaded.emulated), {}
    for name in policies:
        with progress.shown(schedule) as on_progress:
            setup = Setup(loaded, seed, name, profiles, changes)
            run = runs[name] = rehearse(setup, schedule, payloads, planned, on_progress)
        if run.outcome.seconds < schedule.duration:
            # The user has pressed Ctrl-C.
            break
    if len(policies) > 1:
        results = [{"policy": name} | report.summary(each, loaded) for name, each in runs.items()]
        return print(json.dumps({"policies": results})) if as_json else _print_comparison(results)
    if csv:
        write_csv(run.outcome, csv)
    if plot:
        report.write_plot(run, plot)
    result = report.summary(run, loaded)
    if as_json:
        return print(json.dumps(result))
    print(as_text(result))
    for group in ("task", "site"):
        print()
        print_table((group, *_COLUMNS), report.worst_rows(result[f"{group}s"]))
    if lines := [*report.timeline_lines(run.events)]:
        print("\nTimeline, from the start of the warm-up:", *lines, sep="\n")
    return None


def _print_comparison(results: list[dict[str, Any]]) -> None:
    from infida.rehearsal.report import cells

    def loads(result: dict[str, Any]) -> int:
        return sum(each["event"] == "load" and each["at"] >= 0 for each in result["timeline"])

    rows = ([result["policy"], *cells(result), loads(result)] for result in results)
    print_table(("policy", *_COLUMNS, ">loads"), rows, "Rehearsed with the same traffic and faults")


def _search(seeds: range, policy: str) -> None:
    from infida.rehearsal.search.runs import describe, search

    failed = 0
    for done, seed in enumerate(seeds, 1):
        case, broken, events = search(seed, policy)
        if len(seeds) == 1:
            print(describe(case, events))
        if broken:
            failed += 1
            again = f"infida rehearse --search 1 --seed {seed}"
            if policy != DEFAULT_POLICY:
                again += f" --policy {policy}"
            print(f"seed {seed}: {'; '.join(broken)}\n  repeat it with: {again}", flush=True)
        if done % 25 == 0:
            print(f"{done} of {len(seeds)} seeds, {failed} failed", file=sys.stderr)
    print(f"{len(seeds) - failed} of {len(seeds)} seeds passed")
    if failed:
        raise typer.Exit(1)
