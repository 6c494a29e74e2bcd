"""The load generator's command line, behind `python loadgen/run.py` and `infida load`."""

import json
import sys
from dataclasses import replace
from typing import Annotated, Any

import typer

from infida_base.errors import InputError
from infida_base.flags import AsJson, number
from infida_base.http.settings import keep_loopback_from_proxies
from infida_base.workloads.traffic import Popularity
from infida_loadgen import flags, progress, report, runner, search, verdict
from infida_loadgen.sender import Job
from infida_loadgen.target import discover, repository_costs, with_addresses, with_known_entries


def load(
    url: Annotated[
        str, typer.Option(help="Any node; it names the others.")
    ] = "http://127.0.0.1:8000",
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
    processes: Annotated[int, typer.Option(min=1, max=256, help="Senders to share the load.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="Fixes entry nodes and arrivals.")] = 0,
    target_p99: Annotated[
        float | None,
        number("Search from --rps for the highest rate with a p99 under this many ms.", 0.1, 1e6),
    ] = None,
    csv: flags.Csv = None,
    plot: flags.Plot = None,
    as_json: AsJson = False,
) -> None:
    """Send open-loop traffic to a running network and report what came back."""
    flags.check_outputs(csv, plot)
    if traffic and target_p99:
        raise InputError("--traffic fixes the requests; drop --target-p99")
    wanted = flags.TrafficFlags(
        warmup, duration, popularity, shift_every, task, entry, all_entries, traffic, seed
    )
    target = discover(url)
    if not (entry or traffic):
        target = with_known_entries(target)
    schedule = wanted.schedule(target, rps)
    target = with_addresses(target, {node: None for _, node in schedule.types})
    payloads = flags.payloads(images, target.emulated)
    costs = repository_costs(target, (node for _, node in schedule.types))
    job = Job(target, schedule, payloads, costs, seed)

    def trial(job: Job) -> dict[str, Any]:
        with progress.shown(job.schedule) as on_progress:
            outcome = runner.run(job, processes, on_progress)
        if csv:
            report.write_csv(outcome, csv)
        if plot:
            report.write_plot(outcome, plot)
        return report.summary(outcome)

    def trial_at(rate: float) -> dict[str, Any]:
        print(f"Trying {rate:,.1f} rps", file=sys.stderr)
        result = trial(replace(job, schedule=wanted.schedule(target, rate)))
        if result["seconds"] < schedule.duration:
            raise KeyboardInterrupt
        return result

    if target_p99 is None:
        result = trial(job)
        result["next_command"] = verdict.next_step(result, _own_command(), target.url, processes)
    else:
        best, result = search.highest_rate(trial_at, rps, target_p99)
        goal = f"{search.MIN_ANSWERED:.1%} answered with a p99 under {target_p99:g} ms"
        found = (
            f"The highest rate with {goal} was {best:,g} rps." if best else f"No rate had {goal}."
        )
        result |= {"highest_rps": best, "notes": [*result["notes"], found]}
    print(json.dumps(result) if as_json else report.as_text(result))


def _own_command() -> list[str]:
    program, *arguments = sys.argv
    return ["python", program, *arguments] if program.endswith("run.py") else ["infida", *arguments]


def main() -> None:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command()(load)
    keep_loopback_from_proxies()
    try:
        app()
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
