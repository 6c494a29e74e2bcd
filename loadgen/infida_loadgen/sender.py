"""One process that sends its share of the schedule and tallies the answers.

A request is timed from when it was due, so a stall anywhere, here included, shows as latency.
Timers step in milliseconds, so one that is due before the next step leaves at once, and is timed
from then.
"""

import asyncio
import contextlib
import gc
import math
import signal
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from multiprocessing.connection import Connection
from time import monotonic
from urllib.parse import quote

import numpy as np
import orjson
import uvloop

from infida_loadgen.http import NO_ANSWER, Exchange, Origin, allow_many_sockets
from infida_loadgen.schedule import Schedule
from infida_loadgen.tally import Tally, bucket
from infida_loadgen.target import Target

TIMEOUT_SECONDS = 12.0
LATE_SECONDS = 0.02
NOT_SENT = "not sent: the generator was too far behind"
_GIVE_UP_SECONDS = 2.0
_MAX_IN_FLIGHT = 2048
_MAX_IN_FLIGHT_BYTES = 256 << 20
_STEP_SECONDS = 0.001
_BURST = 64
_REPORT_SECONDS = 0.5


@dataclass(frozen=True)
class Job:
    target: Target
    schedule: Schedule
    payloads: list[bytes]
    repository_costs: dict[tuple[str, str], float]
    seed: int


def work(job: Job, part: int, parts: int, parent: Connection) -> None:
    """Say when ready, get the start time, then send tallies by second, and last of all None."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    allow_many_sockets()
    gc.freeze()
    gc.set_threshold(50_000)
    with contextlib.suppress(BrokenPipeError, EOFError):
        parent.send(None)
        uvloop.run(_Sender(job, parent.recv(), parent).run(part, parts))
        parent.send(None)


class _Sender:
    def __init__(self, job: Job, zero: float, parent: Connection) -> None:
        """`zero` is when the warm-up ends, on the monotonic clock that all processes share."""
        self._job, self._zero, self._parent = job, zero, parent
        target, types = job.target, job.schedule.types
        self._origins = {entry: Origin(target.urls[entry], target.headers) for _, entry in types}
        self._routes = [
            (self._origins[entry], f"/infer?task={quote(task, safe='')}".encode())
            for task, entry in types
        ]
        self._entries = [entry for _, entry in types]
        self._baselines = [job.repository_costs.get(kind) for kind in types]
        self._payloads = cycle(job.payloads)
        self._limit = min(_MAX_IN_FLIGHT, _MAX_IN_FLIGHT_BYTES // max(map(len, job.payloads)))
        self._in_flight: dict[int, tuple[float, int, Exchange]] = {}
        self._seconds: defaultdict[int, Tally] = defaultdict(Tally)
        self._report_at = 0.0

    async def run(self, part: int, parts: int) -> None:
        now, held_back_until = self._now(), -math.inf
        for serial, (due, kind) in enumerate(self._requests(part, parts)):
            if serial % _BURST == 0:
                # When behind, answers must still be read.
                await asyncio.sleep(0)
                now = self._now()
            while due > now + _STEP_SECONDS or (
                len(self._in_flight) >= self._limit and due > now - _GIVE_UP_SECONDS
            ):
                if due <= now:
                    held_back_until = now
                await asyncio.sleep(
                    min(_REPORT_SECONDS, max(_STEP_SECONDS, due - now - _STEP_SECONDS))
                )
                now = self._now()
            tally = self._seconds[second := math.floor(due)]
            tally.scheduled += 1
            # A network that keeps the whole window open is slow itself.
            if now - due > LATE_SECONDS and due > held_back_until:
                tally.late += 1
            if now - due >= _GIVE_UP_SECONDS:
                blocked = f"not sent: {self._limit} requests were unanswered"
                tally.failures[NOT_SENT if due > held_back_until else blocked] += 1
                continue
            origin, target = self._routes[kind]
            message = origin.message(b"POST", target, next(self._payloads))
            began = min(due, monotonic() - self._zero)
            exchange = origin.send(message, partial(self._answered, serial, kind))
            self._in_flight[serial] = (began, second, exchange)
        while self._in_flight or now < self._job.schedule.duration:
            await asyncio.sleep(0.01)
            now = self._now()
        self._parent.send(dict(self._seconds))
        for origin in self._origins.values():
            origin.close()

    def _requests(self, part: int, parts: int) -> Iterator[tuple[float, int]]:
        rng = np.random.default_rng([self._job.seed, part])
        for times, kinds in self._job.schedule.arrivals(rng, part, parts):
            yield from zip(times.tolist(), kinds.tolist(), strict=True)

    def _now(self) -> float:
        """The time on the schedule. Twice a second this also times out requests and reports."""
        clock = monotonic()
        now = clock - self._zero
        if clock > self._report_at:
            self._report_at = clock + _REPORT_SECONDS
            for began, _, exchange in list(self._in_flight.values()):
                if now - began > TIMEOUT_SECONDS:
                    exchange.fail(f"no answer in {TIMEOUT_SECONDS:g} s")
            self._parent.send(dict(self._seconds))
            self._seconds.clear()
        return now

    def _answered(self, serial: int, kind: int, status: int, body: bytes) -> None:
        began, second, _ = self._in_flight.pop(serial)
        latency_ms = (monotonic() - self._zero - began) * 1000
        tally = self._seconds[second]
        if status == 503:
            tally.shed += 1
            return
        if status != 200:
            tally.failures[body.decode() if status == NO_ANSWER else f"HTTP {status}"] += 1
            return
        try:
            answer = orjson.loads(body)
            node, accuracy = answer["node"], answer["accuracy"]
        except (ValueError, KeyError, TypeError):
            tally.failures["an answer that is not infida's"] += 1
            return
        tally.ok += 1
        tally.latency_ms += latency_ms
        tally.accuracy += accuracy
        tally.latencies[bucket(latency_ms)] += 1
        tally.served_by[node] += 1
        tally.at_entry += node == self._entries[kind]
        if (baseline := self._baselines[kind]) is not None:
            tally.gain_ms += baseline - latency_ms - self._job.target.alpha * (100 - accuracy)
            tally.gained += 1
