"""The flags that `infida load` and `infida rehearse` share, and the traffic that they describe."""

import math
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.flags import number
from infida_base.workloads.trace_file import read_trace
from infida_base.workloads.traffic import SHIFT_EVERY, Popularity, Traffic
from infida_loadgen.payloads import default_payload, payloads_from
from infida_loadgen.schedule import Poisson, Replay, Schedule
from infida_loadgen.target import Target
from infida_models.evaluation.plot import check_plottable

_WARMUP_SECONDS = 5.0
_DURATION_SECONDS = 20.0
_PHASES_IN_A_RUN = 3
_LONGEST_REPLAY_SECONDS = 7 * 86_400

Rps = Annotated[float, number("Requests a second, sent whatever the answers.", 0.01, 1e6)]
Warmup = Annotated[
    float | None, number("Seconds of rising load, left out of the report.", 0, 1e6, "5")
]
Duration = Annotated[float | None, number("Seconds measured.", 0.1, 1e7, "20")]
PopularityName = Annotated[
    Popularity, typer.Option(help="Sliding: the tasks change rank. Bursty: each rate jumps about.")
]
ShiftEvery = Annotated[
    int | None,
    typer.Option(min=1, help="Requests between shifts.", show_default="a third of the run"),
]
Tasks = Annotated[list[str] | None, typer.Option(help="Ask only for this task. Repeatable.")]
Entries = Annotated[list[str] | None, typer.Option(help="Send only to this node. Repeatable.")]
AllEntries = Annotated[
    bool, typer.Option("--all-entries", help="Send each task to every entry node, not to two.")
]
Recording = Annotated[
    Path | None, typer.Option(help="Replay this request log or CSV of counts instead.")
]
Images = Annotated[
    Path | None,
    typer.Option(
        help="Send this folder's images, or this video's frames.", show_default="a sample"
    ),
]
Csv = Annotated[Path | None, typer.Option(help="Write a row for each second.")]
Plot = Annotated[Path | None, typer.Option(help="Draw the run, as .png, .svg or .pdf.")]


@dataclass(frozen=True)
class TrafficFlags:
    warmup: float | None
    duration: float | None
    popularity: Popularity
    shift_every: int | None
    tasks: list[str] | None
    entries: list[str] | None
    all_entries: bool
    recording: Path | None
    seed: int

    def __post_init__(self) -> None:
        if self.recording and (self.tasks or self.entries or self.all_entries):
            raise InputError("--traffic fixes the requests; drop --task, --entry and --all-entries")

    def schedule(self, target: Target, rps: float) -> Schedule:
        if self.recording:
            return self._replay(target, self.recording)
        tasks = _chosen("task", self.tasks, target.tasks) or target.tasks
        entries = _chosen("node", self.entries, list(target.urls)) or target.entries
        seconds = self.duration or _DURATION_SECONDS
        every = self.shift_every or min(SHIFT_EVERY, math.ceil(rps * seconds / _PHASES_IN_A_RUN))
        drawn = Traffic.draw(tasks, entries, self.seed, self.popularity, every)
        if self.all_entries:
            drawn = replace(drawn, types=tuple(product(tasks, entries)))
        return Poisson(drawn, rps, _WARMUP_SECONDS if self.warmup is None else self.warmup, seconds)

    def _replay(self, target: Target, path: Path) -> Schedule:
        longest = math.inf if self.duration else _LONGEST_REPLAY_SECONDS
        advice = "which is too long to replay; correct the time, or give --duration"
        trace = read_trace(path, target.tasks, target.urls, longest, advice)
        schedule = Replay.of(trace, self.warmup or 0, self.duration)
        if schedule.duration <= 0:
            raise InputError(f"--warmup would use up all of {path}; shorten it")
        return schedule


def payloads(images: Path | None, emulated: bool) -> list[bytes]:
    return payloads_from(images) if images else [default_payload(emulated)]


def check_outputs(csv: Path | None, plot: Path | None) -> None:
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
