"""Showing a run's progress: a bar on a terminal, and elsewhere a line every few seconds."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from infida_loadgen.runner import Progress
from infida_loadgen.schedule import Schedule
from infida_loadgen.tally import Tally, percentile

# These intervals are in real time, because a rehearsal's own seconds pass much faster.
_LINE_SECONDS = 5.0
_REDRAW_SECONDS = 0.1


@contextmanager
def shown(schedule: Schedule) -> Iterator[Progress]:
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
        every = _LINE_SECONDS if bar.disable else _REDRAW_SECONDS
        due = 0.0

        def show(now: float, last: Tally) -> None:
            nonlocal due
            if time.monotonic() < due:
                return
            due = time.monotonic() + every
            text = _describe(schedule, now, last)
            bar.update(row, completed=now + schedule.warmup, description=text, refresh=True)
            if bar.disable:
                print(text, file=sys.stderr)

        yield show


def _describe(schedule: Schedule, now: float, last: Tally) -> str:
    if now < 0:
        text = f"warm-up {max(0, round(now + schedule.warmup))} of {schedule.warmup:g} s"
    else:
        text = f"measuring {min(now, schedule.duration):.0f} of {schedule.duration:.0f} s"
    if last.scheduled:
        text += f": {last.ok:,} ok/s, {last.shed:,} shed, {last.failed:,} failed"
    if last.ok:
        text += f", p99 {percentile(last.latencies, 0.99):.0f} ms"
        text += f", {last.at_entry / last.ok:.0%} at entry"
    return text
