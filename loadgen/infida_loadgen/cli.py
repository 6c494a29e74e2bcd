"""The load generator's command line, behind `python loadgen/run.py` and `infida load`."""

import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.flags import AsJson, number
from infida_base.http.settings import keep_loopback_from_proxies
from infida_base.workloads.trace_file import read_trace
from infida_base.workloads.traffic import SHIFT_EVERY, Popularity, Traffic
from infida_loadgen import report, runner, search
from infida_loadgen.payloads import default_payload, payloads_from
from infida_loadgen.schedule import Poisson, Replay, Schedule
from infida_loadgen.sender import Job
from infida_loadgen.tally import Tally, percentile
from infida_loadgen.target import discover, repository_costs
from infida_models.evaluation.plot import check_plottable

_WARMUP_SECONDS = 5.0
_DURATION_SECONDS = 20.0
_PHASES_IN_A_RUN = 3
_LINE_SECONDS = 5
_LONGEST_REPLAY_SECONDS = 7 * 86_400


def load(
    url: Annotated[
        str, typer.Option(help="Any node; it names the others.")
    ] = "http://127.0.0.1:8000",
    rps: Annotated[float, number("Requests a second, sent whatever the answers.", 0.01, 1e6)] = 10,
    warmup: Annotated[
        float | None, number("Seconds of rising load, left out of the report.", 0, 1e6, "5")
    ] = None,
    duration: Annotated[float | None, number("Seconds measured.", 0.1, 1e7, "20")] = None,
    popularity: Annotated[
        Popularity,
        typer.Option(help="Sliding: the tasks change rank. Bursty: each rate jumps about."),
    ] = Popularity.FIXED,
    shift_every: Annotated[
        int | None,
        typer.Option(min=1, help="Requests between shifts.", show_default="a third of the run"),
    ] = None,
    task: Annotated[
        list[str] | None, typer.Option(help="Ask only for this task. Repeatable.")
    ] = None,
    entry: Annotated[
        list[str] | None, typer.Option(help="Send only to this node. Repeatable.")
    ] = None,
    traffic: Annotated[
        Path | None, typer.Option(help="Replay this request log or CSV of counts instead.")
    ] = None,
    images: Annotated[
        Path | None, typer.Option(help="Send this folder's images.", show_default="a sample")
    ] = None,
    processes: Annotated[int, typer.Option(min=1, max=256, help="Senders to share the load.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="Fixes entry nodes and arrivals.")] = 0,
    target_p99: Annotated[
        float | None,
        number("Search from --rps for the highest rate with a p99 under this many ms.", 0.1, 1e6),
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Write a row for each second.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the run, as .png, .svg or .pdf.")] = None,
    as_json: AsJson = False,
) -> None:
    """Send open-loop traffic to a running network and report what came back."""
    _check_outputs(csv, plot)
    if traffic and (target_p99 or task or entry):
        raise InputError("--traffic fixes the requests; drop --target-p99, --task and --entry")
    target = discover(url)
    tasks = _chosen("task", task, target.tasks) or target.tasks
    entries = _chosen("node", entry, list(target.urls)) or target.entries

    def generated(rate: float) -> Schedule:
        seconds = duration or _DURATION_SECONDS
        every = shift_every or min(SHIFT_EVERY, math.ceil(rate * seconds / _PHASES_IN_A_RUN))
        drawn = Traffic.draw(tasks, entries, seed, popularity, every)
        return Poisson(drawn, rate, _WARMUP_SECONDS if warmup is None else warmup, seconds)

    schedule = generated(rps)
    if traffic:
        longest = math.inf if duration else _LONGEST_REPLAY_SECONDS
        advice = "which is too long to replay; correct the time, or give --duration"
        trace = read_trace(traffic, target.tasks, target.urls, longest, advice)
        schedule = Replay.of(trace, warmup or 0, duration)
        if schedule.duration <= 0:
            raise InputError(f"--warmup would use up all of {traffic}; shorten it")
    payloads = payloads_from(images) if images else [default_payload(target.emulated)]
    costs = repository_costs(target, (node for _, node in schedule.types))
    job = Job(target, schedule, payloads, costs, seed)

    def trial(job: Job) -> dict[str, Any]:
        with _progress(job.schedule) as on_progress:
            outcome = runner.run(job, processes, on_progress)
        if csv:
            report.write_csv(outcome, csv)
        if plot:
            report.write_plot(outcome, plot)
        return report.summary(outcome)

    def trial_at(rate: float) -> dict[str, Any]:
        print(f"Trying {rate:,.1f} rps", file=sys.stderr)
        result = trial(replace(job, schedule=generated(rate)))
        if result["seconds"] < schedule.duration:
            raise KeyboardInterrupt
        return result

    if target_p99 is None:
        result = trial(job)
    else:
        best, result = search.highest_rate(trial_at, rps, target_p99)
        goal = f"{search.MIN_ANSWERED:.1%} answered with a p99 under {target_p99:g} ms"
        verdict = (
            f"The highest rate with {goal} was {best:,g} rps." if best else f"No rate had {goal}."
        )
        result |= {"highest_rps": best, "notes": [*result["notes"], verdict]}
    print(json.dumps(result) if as_json else report.as_text(result))


def _check_outputs(csv: Path | None, plot: Path | None) -> None:
    """Check the output paths before the run, so that its results are not lost at the end."""
    for path in filter(None, (csv, plot)):
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        path.parent.mkdir(parents=True, exist_ok=True)
    if plot:
        check_plottable(plot)


def _chosen(kind: str, names: list[str] | None, known: list[str]) -> list[str]:
    for name in names or ():
        if name not in known:
            raise InputError(f"the network has no {kind} '{name}'; {suggest(name, known)}")
    return list(dict.fromkeys(names or ()))


@contextmanager
def _progress(schedule: Schedule) -> Iterator[runner.Progress]:
    """A bar on a terminal, and elsewhere a line every few seconds."""
    console = Console(stderr=True)
    columns = (BarColumn(20), TextColumn("{task.description}"))
    with Bar(
        *columns,
        console=console,
        transient=True,
        auto_refresh=False,
        disable=not console.is_terminal,
    ) as bar:
        row = bar.add_task("", total=schedule.warmup + schedule.duration)
        next_line = _LINE_SECONDS - schedule.warmup

        def show(now: float, last: Tally) -> None:
            nonlocal next_line
            text = f"{'warm-up' if now < 0 else 'measuring'} {now:.0f} s: {last.ok:,} ok/s"
            text += f", {last.shed:,} shed, {last.failed:,} failed"
            if last.ok:
                text += f", p99 {percentile(last.latencies, 0.99):.0f} ms"
                text += f", {last.at_entry / last.ok:.0%} at entry"
            bar.update(row, completed=now + schedule.warmup, description=text, refresh=True)
            if bar.disable and now >= next_line:
                next_line += _LINE_SECONDS
                print(text, file=sys.stderr)

        yield show


def main() -> None:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command()(load)
    keep_loopback_from_proxies()
    try:
        app()
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
