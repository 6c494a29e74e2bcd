"""`infida reproduce`: the paper's experiments, as figures, CSV files and a report."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from infida_base.errors import require_extra


def reproduce(
    out: Annotated[
        Path, Option(help="The folder for the results; those of an earlier run are replaced.")
    ] = Path("reproduction"),
    quick: Annotated[
        bool, Option("--quick", help="Short runs: a preview, not a test of the claims.")
    ] = False,
    only: Annotated[
        list[str] | None, Option(metavar="NAME", help="Run just this experiment; may be repeated.")
    ] = None,
    seeds: Annotated[
        int | None, Option(min=1, max=1000, help="Runs to average. Default: 3, or 1 with --quick.")
    ] = None,
    jobs: Annotated[
        int | None, Option(min=1, max=256, help="Processes to use. Default: one a core, up to 8.")
    ] = None,
) -> None:
    """Run the paper's experiments in the simulator, and check its claims against them."""
    require_extra("all", "scipy", "infida reproduce")
    require_extra("all", "matplotlib", "infida reproduce")
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from infida.simulation.experiments import report, suite
    from infida.simulation.experiments.runs import FULL, QUICK, default_jobs, measure_all

    experiments = suite.select(only)
    scale = QUICK if quick else FULL
    scale = replace(scale, seeds=seeds or scale.seeds)
    report.check_folder(out)
    runs = {run for experiment in experiments for run in experiment.runs(scale)}

    measured = {}
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("Simulating", total=len(runs))
        for run, measurement in measure_all(runs, jobs or default_jobs()):
            measured[run] = measurement
            bar.advance(task)
            # A log file shows no bar until the end.
            if not bar.console.is_terminal and len(measured) % max(len(runs) // 10, 1) == 0:
                print(f"{len(measured)} of {len(runs)} runs done", file=sys.stderr)

    for claim in report.write(out, experiments, scale, measured):
        print(f"{claim.verdict:>14}  {claim.paper}\n{'':16}Here: {claim.ours}")
    if scale.preview:
        print(f"\n{report.PREVIEW}")
    print(f"\nReport: {out / report.NAME}")
