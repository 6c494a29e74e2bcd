"""One run: start the sender processes together, and collect their counts."""

import math
import multiprocessing
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait
from typing import Any

from infida_base import clock
from infida_base.errors import InputError
from infida_loadgen.sender import TIMEOUT_SECONDS, Job, work
from infida_loadgen.tally import Tally, percentile


@dataclass
class Outcome:
    job: Job
    seconds: float
    """The length of the measurement. It is shorter than planned if the run was interrupted."""
    total: Tally = field(default_factory=Tally)
    """The sums over all requests, except those of the warm-up."""
    rows: list[dict[str, Any]] = field(default_factory=list)
    """One row for each second. The seconds of the warm-up are negative."""

    def settle(self, unsettled: dict[int, Tally], before: float) -> None:
        """Move the seconds earlier than `before` out of `unsettled`, into the rows and the total.

        All requests of those seconds must have ended.
        """
        for second in sorted(second for second in unsettled if second < before):
            tally = unsettled.pop(second)
            self.rows.append(_row(second, tally))
            if second >= 0:
                self.total.add(tally)


Progress = Callable[[float, Tally], None]
"""A callback that gets the time on the schedule and the tally of the last whole second."""


def run(job: Job, processes: int, on_progress: Progress) -> Outcome:
    context = multiprocessing.get_context("spawn")
    workers = []
    pipes = []
    try:
        for part in range(processes):
            ours, theirs = context.Pipe()
            workers.append(context.Process(target=work, args=(job, part, processes, theirs)))
            workers[-1].start()
            theirs.close()
            pipes.append(ours)
        for pipe in pipes:
            pipe.recv()
        zero = clock.now() + 0.1 + job.schedule.warmup
        for pipe in pipes:
            pipe.send(zero)
        return _gather(job, pipes[:], zero, on_progress)
    except EOFError as error:
        raise InputError("a sending process died; its message is above") from error
    finally:
        for worker, pipe in zip(workers, pipes, strict=False):
            worker.kill()
            worker.join()
            pipe.close()


def _gather(job: Job, pipes: list[Connection], zero: float, on_progress: Progress) -> Outcome:
    outcome = Outcome(job, job.schedule.duration)
    unsettled: defaultdict[int, Tally] = defaultdict(Tally)
    try:
        while pipes:
            ready = wait(pipes)
            for pipe in [pipe for pipe in pipes if pipe in ready]:
                tallies = pipe.recv()
                if tallies is None:
                    pipes.remove(pipe)
                    continue
                for second, tally in tallies.items():
                    unsettled[second].add(tally)
            now = clock.now() - zero
            outcome.settle(unsettled, now - 2 * TIMEOUT_SECONDS)
            on_progress(now, unsettled.get(math.floor(now - 1.75), Tally()))
    except KeyboardInterrupt:
        # Report only the seconds whose requests have had time to finish.
        outcome.seconds = max(0, min(outcome.seconds, math.floor(clock.now() - zero - 2)))
        outcome.settle(unsettled, outcome.seconds)
    else:
        outcome.settle(unsettled, math.inf)
    return outcome


def _row(second: int, tally: Tally) -> dict[str, Any]:
    return {
        "second": second,
        "scheduled": tally.scheduled,
        "ok": tally.ok,
        "shed": tally.shed,
        "failed": tally.failed,
        "served_at_entry": tally.at_entry,
        "p50_ms": percentile(tally.latencies, 0.5),
        "p99_ms": percentile(tally.latencies, 0.99),
        "ntag": tally.ntag,
    }
