"""An event loop on virtual time. Where a real loop would wait, this one moves its clock."""

import asyncio
import selectors
import socket
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from infida_base import chance, clock

HOST: ContextVar[str] = ContextVar("host", default="")
"""This is the node whose code is running.

Callbacks and tasks inherit it. It is empty for clients.
"""

# Node code takes a time of 0 for long ago, as on a machine that has run for a while.
_START = 10_000.0
_WALL_START = 1_800_000_000.0
# Each turn of the loop takes this long, so that rounding can never stop the clock.
_TURN_SECONDS = 1e-7

Dial = Callable[[Callable[[], asyncio.Protocol], str], Awaitable[tuple[Any, Any]]]


class _Time(selectors.SelectSelector):
    now = _START

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise RuntimeError("the rehearsal waits for something that can never happen")
        self.now += timeout + _TURN_SECONDS
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    dial: Dial
    """This opens every connection. The links set it."""

    def __init__(self) -> None:
        self._time = _Time()
        super().__init__(self._time)
        self.tasks: defaultdict[str, dict[asyncio.Task[Any], None]] = defaultdict(dict)
        """These are each host's tasks, in the order of their start.

        A set would have another order in each run.
        """

    def time(self) -> float:
        return self._time.now

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        task: asyncio.Task[Any] = super().create_task(coro, **options)
        of_host = self.tasks[HOST.get()]
        of_host[task] = None
        task.add_done_callback(of_host.pop)
        return task

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> asyncio.Future[Any]:  # type: ignore[override]
        """Call the function at once, since a thread would end at another moment in each run."""
        future = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future

    async def getaddrinfo(self, host: Any, port: Any, **_: Any) -> Any:
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (host, port))]

    async def create_connection(self, protocol_factory: Any, host: str, **_: Any) -> Any:  # type: ignore[override]
        return await self.dial(protocol_factory, host)


@contextmanager
def virtual_time(seed: int) -> Iterator[VirtualLoop]:
    """Yield a loop that `clock` follows, with `chance` seeded, until the block ends."""
    loop, real = VirtualLoop(), (clock.now, clock.wall)
    clock.now, clock.wall = loop.time, lambda: _WALL_START + loop.time()
    chance.seed(seed)
    try:
        yield loop
    finally:
        while tasks := [task for of_host in loop.tasks.values() for task in of_host]:
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.wait(tasks))
        loop.close()
        clock.now, clock.wall = real
        chance.seed()
