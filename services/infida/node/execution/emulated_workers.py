"""What holds a request for the time that the catalog gives: an emulated device, or one copy.

Each worker keeps a clock of its own, so throughput is exact even for times below a timer's step.
A model with a `batch` takes waiting images along, as a real device does.
"""

from collections import deque
from dataclasses import dataclass

from infida.network.schema import TaskSpec
from infida.node.exchange.answer import ModelRun
from infida.node.execution.backlog import Backlog, RunTimes
from infida.node.execution.runtime import Cancellable, OnResult
from infida.node.scheduling.fair_queue import FairQueue
from infida.node.scheduling.timers import Timers
from infida_base import clock


@dataclass(slots=True, eq=False)
class _Waiting:
    worker: "EmulatedWorker"
    task: TaskSpec
    since: float
    times: RunTimes
    run: ModelRun
    done: OnResult

    def cancel(self) -> None:
        self.worker.withdraw(self)


class EmulatedWorker:
    __slots__ = (
        "__weakref__", "_backlog", "_free_at", "_line", "_running", "_seconds", "_timers", "_turns",
    )  # fmt: skip

    def __init__(self, timers: Timers) -> None:
        self._timers, self._free_at = timers, 0.0
        self._line: deque[_Waiting] = deque()
        """Images of one task and model wait here.

        They need no turns, and a plain line costs far less CPU.
        """
        self._turns: FairQueue[_Waiting] = FairQueue()
        """All other images wait here. Only one of `_line` and `_turns` is in use at a time."""
        self._backlog = Backlog()
        self._running: OnResult | None = None
        self._seconds = 0.0

    def wait_ms(self, now: float, task: TaskSpec, inference_ms: float) -> float:
        wait_ms = (self._free_at - now) * 1000
        if line := self._line:
            if line[0].task is task:
                wait_ms += len(line) * line[0].times.lone_ms
            else:
                self._take_turns()
        if self._turns.size:
            wait_ms += self._backlog.ahead_ms(task, inference_ms, now)
        return wait_ms if wait_ms > 0 else 0.0

    def running(self, now: float) -> tuple[float, float]:
        began = self._free_at - self._seconds
        return (now - began, self._seconds) if self._running else (0.0, 0.0)

    def start(
        self, task: TaskSpec, times: RunTimes, run: ModelRun, done: OnResult
    ) -> Cancellable | None:
        now, line = clock.now(), self._line
        if self._running is None:
            self._seconds, self._running = times.lone_ms / 1000, done
            self._free_at = (now if now > self._free_at else self._free_at) + self._seconds
            self._timers.call_at(self._free_at, self._finish, run)
            return None
        line.append(waiting := _Waiting(self, task, now, times, run, done))
        first = line[0]
        if (
            first.task is not task
            or first.times is not times
            or times.batch > 1
            or self._turns.size
        ):
            self._take_turns()
        return waiting

    def withdraw(self, waiting: _Waiting) -> None:
        if waiting in self._line:
            self._line.remove(waiting)
        elif self._turns.remove(waiting.task, waiting):
            self._backlog.remove(waiting.task, waiting.times)

    def _take_turns(self) -> None:
        for each in self._line:
            self._turns.add(each.task, each.times.image_ms, each)
            self._backlog.add(each.task, each.times, each.since)
        self._line.clear()

    def _finish(self, run: ModelRun) -> None:
        done, self._running = self._running, None
        assert done is not None
        if self._line:
            self._begin([self._line.popleft()])
        elif self._turns.size:
            self._begin(self._next_batch())
        done(run)

    def _next_batch(self) -> list[_Waiting]:
        batch = [first := self._turns.pop()]
        times = first.times
        while len(batch) < times.batch and (
            more := self._turns.pop_fitting(lambda each: each.times is times)
        ):
            batch.append(more)
        self._turns.charge(first.task, times.of(len(batch)) - len(batch) * times.image_ms)
        for each in batch:
            self._backlog.remove(each.task, times)
        return batch

    def _begin(self, batch: list[_Waiting]) -> None:
        first = batch[0]
        times = first.times
        began = first.since if first.since > self._free_at else self._free_at
        run_ms, size, shown_ms = times.lone_ms, None, first.run.inference_ms
        if times.batch > 1:
            run_ms, size = times.of(len(batch)), len(batch)
            shown_ms = round(run_ms, 2)
        self._seconds, self._running = run_ms / 1000, first.done
        self._free_at = began + self._seconds
        for each in batch:
            queue_ms = int((began - each.since) * 1e5) / 100 if began > each.since else 0.0
            run = ModelRun(None, queue_ms, shown_ms, each.run.doubt, size)
            self._timers.call_at(self._free_at, self._finish if each is first else each.done, run)


class UnlimitedWorker(EmulatedWorker):
    """Emulates a repository in the paper's model, where no request waits for another."""

    __slots__ = ()

    def start(self, task: TaskSpec, times: RunTimes, run: ModelRun, done: OnResult) -> None:
        if self._running is None:
            # One run at a time is watched, which is enough to notice that the device has hung.
            super().start(task, times, run, done)
        else:
            self._timers.call_at(clock.now() + times.lone_ms / 1000, done, run)

    def wait_ms(self, now: float, task: TaskSpec, inference_ms: float) -> float:
        return 0.0
