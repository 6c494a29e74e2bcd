"""The order in which tasks get a device, a decoder or a link.

A higher priority goes first. Tasks of equal priority take turns, so that each gets an equal share
of the work if it wants that much (start-time fair queueing). Work that has begun is not stopped.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

from infida.network.schema import TaskSpec

Item = TypeVar("Item")


@dataclass(slots=True)
class _Line(Generic[Item]):
    priority: int
    turn: float = 0.0
    """This is the work that the task has had so far. The line with the least goes next."""
    work: float = 0.0
    items: deque[tuple[float, Item]] = field(default_factory=deque)


class FairQueue(Generic[Item]):
    def __init__(self) -> None:
        self.size = 0
        self._lines: dict[str, _Line[Item]] = {}
        self._waiting: dict[str, _Line[Item]] = {}
        self._turn = 0.0

    def add(self, task: TaskSpec, work: float, item: Item) -> None:
        """Queue an item. `work` is its size in any unit, such as milliseconds or bytes."""
        if (line := self._waiting.get(task.name)) is None:
            line = self._lines.get(task.name) or _Line(task.priority)
            # A task that was idle has no claim to the turns that it missed.
            line.priority, line.turn, line.work = task.priority, max(line.turn, self._turn), 0.0
            self._waiting[task.name] = self._lines[task.name] = line
        line.items.append((work, item))
        line.work += work
        self.size += 1

    def __iter__(self) -> Iterator[Item]:
        return (item for line in self._waiting.values() for _, item in line.items)

    def peek(self) -> Item:
        return self._waiting[self._next_task()].items[0][1]

    @property
    def top_priority(self) -> float:
        return max((line.priority for line in self._waiting.values()), default=-math.inf)

    def pop(self) -> Item:
        line = self._waiting[name := self._next_task()]
        work, item = line.items[0]
        self._turn, line.turn = line.turn, line.turn + work
        self._take(name, 0)
        return item

    def pop_fitting(self, fits: Callable[[Item], bool]) -> Item | None:
        """Remove and return the first item that fits, for example into a batch that has begun.

        The item may pass others of its priority, and its task then waits that much longer for its
        next turn. It never passes an item of a higher priority.
        """
        top = self.top_priority
        for name, line in sorted(self._waiting.items(), key=lambda pair: pair[1].turn):
            if line.priority != top:
                continue
            for position, (work, item) in enumerate(line.items):
                if fits(item):
                    line.turn += work
                    self._take(name, position)
                    return item
        return None

    def charge(self, task: TaskSpec, work: float) -> None:
        """Count more work for a task that has had its turn, such as a batch's empty places."""
        self._lines[task.name].turn += work

    def remove(self, task: TaskSpec, item: Item) -> bool:
        """Remove an item. Return False if it is not waiting."""
        line = self._waiting.get(task.name)
        if line is None:
            return False
        for position, (_, each) in enumerate(line.items):
            if each is item:
                self._take(task.name, position)
                return True
        return False

    def ahead(self, task: TaskSpec | None, work: float) -> float:
        """Return the waiting work that would go before a new item of this task.

        Without a task, return all waiting work.
        """
        if task is None:
            return sum(line.work for line in self._waiting.values())
        own = self._waiting.get(task.name)
        total, share = 0.0, work + (own.work if own else 0.0)
        for line in self._waiting.values():
            if line.priority > task.priority:
                total += line.work
            elif line.priority == task.priority:
                total += min(line.work, share)
        return total

    def _next_task(self) -> str:
        lines = self._waiting
        return min(lines, key=lambda name: (-lines[name].priority, lines[name].turn))

    def _take(self, name: str, position: int) -> None:
        line = self._waiting[name]
        line.work -= line.items[position][0]
        del line.items[position]
        self.size -= 1
        if not line.items:
            del self._waiting[name]


class FairThreads:
    """Runs calls on a pool of threads, in the order of a `FairQueue`."""

    def __init__(self, count: int, name: str) -> None:
        self._threads, self._lock = ThreadPoolExecutor(count, name), threading.Lock()
        self._calls: FairQueue[tuple[Future[Any], Callable[[], Any]]] = FairQueue()

    def submit(self, task: TaskSpec, call: Callable[..., Item], *arguments: Any) -> Future[Item]:
        future: Future[Item] = Future()
        with self._lock:
            self._calls.add(task, 1, (future, partial(call, *arguments)))
        self._threads.submit(self._run_next)
        return future

    def calls_ahead(self, task: TaskSpec) -> float:
        with self._lock:
            return self._calls.ahead(task, 1)

    def _run_next(self) -> None:
        with self._lock:
            future, call = self._calls.pop()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call())
            except Exception as error:
                future.set_exception(error)
