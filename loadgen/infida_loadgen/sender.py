"""One process that sends its share of the schedule and times the answers.

Latency counts from when a request was due, so it includes any stall of this process. Timers step in
milliseconds: a request that is due before the next step is sent, and timed, at once.

While a node refuses requests, the sender asks it first. Every request still reaches the node, but
only those that it has room for carry their image.
"""

import asyncio
import contextlib
import gc
import math
import signal
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import chain, cycle
from multiprocessing.connection import Connection
from urllib.parse import quote

import numpy as np

from infida_base import clock
from infida_base.http.client import NO_ANSWER, HttpClient, PendingRequest
from infida_base.http.settings import allow_many_sockets
from infida_base.http.write_batcher import WriteBatcher
from infida_loadgen.questions import AFTER_QUESTION, HAS_ROOM, QUESTION, Questions
from infida_loadgen.schedule import Schedule
from infida_loadgen.scoring import Scorer
from infida_loadgen.target import Target

TIMEOUT_SECONDS = 12.0
LATE_SECONDS = 0.02
NOT_SENT = "not sent: the generator was too far behind"
_GIVE_UP_SECONDS = 2.0
_MAX_IN_FLIGHT = 2048
_MAX_IN_FLIGHT_BYTES = 256 << 20
_READY_MADE_BYTES = 16 << 20
_STEP_SECONDS = 0.001
_BURST = 64
# Asking first costs each accepted request a round trip. So the sender stops asking this long after
# the last refusal.
_ASKING_SECONDS = 2.0
_REPORT_SECONDS = 0.5


@dataclass(frozen=True)
class Job:
    target: Target
    schedule: Schedule
    payloads: list[bytes]
    repository_costs: dict[tuple[str, str], float]
    seed: int


def work(job: Job, part: int, parts: int, parent: Connection) -> None:
    """Tell the parent that we are ready, get the start time, send tallies, then send None."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    allow_many_sockets()
    gc.freeze()
    gc.set_threshold(50_000)

    async def send(zero: float) -> None:
        await _Sender(job, zero, parent).run(part, parts)

    if sys.platform == "win32":
        from asyncio import run
    else:
        from uvloop import run

    with contextlib.suppress(BrokenPipeError, EOFError):
        parent.send(None)
        run(send(parent.recv()))
        parent.send(None)


class _Sender:
    def __init__(self, job: Job, zero: float, parent: Connection) -> None:
        """`zero` is when the warm-up ends, on the monotonic clock that all processes share."""
        self._job = job
        self._zero = zero
        self._parent = parent
        target = job.target
        types = job.schedule.types
        writes = WriteBatcher()
        self._clients = {
            entry: HttpClient(target.urls[entry], target.headers, writes, target.proxy(entry))
            for _, entry in types
        }
        self._payloads = cycle(job.payloads)
        largest = max(map(len, job.payloads))
        self._limit = min(_MAX_IN_FLIGHT, _MAX_IN_FLIGHT_BYTES // largest)
        self._request = lru_cache(min(_MAX_IN_FLIGHT, _READY_MADE_BYTES // largest))(self._compose)
        self._question = cache(partial(self._compose, payload=b"", header=QUESTION))
        self._in_flight: dict[int, tuple[float, PendingRequest]] = {}
        self._scorer = Scorer(job.target, types, job.repository_costs)
        self._report_at = 0.0
        self._asks_until = [-math.inf] * len(types)
        """For each request type, the time until which the sender asks before it sends an image."""
        self._questions: dict[HttpClient, Questions] = {}
        self._knows_no_questions: set[HttpClient] = set()

    async def run(self, part: int, parts: int) -> None:
        loop = asyncio.get_running_loop()
        pauses = self._send_all(part, parts)
        finished = loop.create_future()

        # A sleeping task would need two turns of the event loop for every pause.
        def resume() -> None:
            try:
                loop.call_later(next(pauses), resume)
            except StopIteration:
                finished.set_result(None)
            except Exception as error:
                finished.set_exception(error)

        resume()
        await finished
        self._parent.send(self._scorer.take())
        for client in self._clients.values():
            client.close()
        for questions in self._questions.values():
            questions.close()

    def _send_all(self, part: int, parts: int) -> Iterator[float]:
        """Send each request when it is due, and yield the seconds to pause between requests."""
        in_flight = self._in_flight
        scorer = self._scorer
        now = self._now()
        held_back_until = -math.inf
        for serial, (due, kind) in enumerate(self._arrivals(part, parts)):
            if serial % _BURST == 0:
                # Let the event loop read answers, even when we are behind schedule.
                yield 0
                now = self._now()
            while due > now + _STEP_SECONDS or (
                len(in_flight) >= self._limit and due > now - _GIVE_UP_SECONDS
            ):
                if due <= now:
                    held_back_until = now
                yield min(_REPORT_SECONDS, max(_STEP_SECONDS, due - now - _STEP_SECONDS))
                now = self._now()
            # A delay that the limit on requests in flight caused is the network's fault.
            if now - due > LATE_SECONDS and due > held_back_until:
                scorer.late(due)
            if now - due >= _GIVE_UP_SECONDS:
                blocked = f"not sent: {self._limit} requests were unanswered"
                scorer.not_sent(due, NOT_SENT if due > held_back_until else blocked)
                continue
            began = due if due < now else min(due, clock.now() - self._zero)
            if due < self._asks_until[kind]:
                in_flight[serial] = (began, self._ask(serial, kind, due))
                continue
            # `_heard` has the same three steps. A shared method would add a call to every request.
            client, message = self._request(kind, next(self._payloads))
            done = partial(self._answered, serial, kind, due)
            in_flight[serial] = (began, client.send(message, done))
        while in_flight or now < self._job.schedule.duration:
            yield 0.01
            now = self._now()

    def _compose(self, kind: int, payload: bytes, header: bytes = b"") -> tuple[HttpClient, bytes]:
        task, entry = self._job.schedule.types[kind]
        client = self._clients[entry]
        target = f"/infer?task={quote(task, safe='')}"
        return client, client.message(b"POST", target.encode(), payload, header)

    def _ask(self, serial: int, kind: int, due: float) -> PendingRequest:
        client, message = self._question(kind)
        questions = self._questions.get(client)
        if questions is None or questions.is_lost:
            questions = self._questions[client] = Questions(client)
        return questions.ask(message, partial(self._heard, serial, kind, due))

    def _heard(self, serial: int, kind: int, due: float, status: int, body: bytes) -> None:
        """Handle the answer to a question: end the request, or send it with its image."""
        began = self._in_flight[serial][0]
        if status in (429, 503) or clock.now() - self._zero > began + TIMEOUT_SECONDS:
            self._answered(serial, kind, due, status, body)
            return
        client, message = self._request(kind, next(self._payloads), AFTER_QUESTION)
        if status not in (HAS_ROOM, NO_ANSWER):
            # The node runs an earlier release, which sees a question as a request with no image.
            self._knows_no_questions.add(client)
            self._asks_until[kind] = -math.inf
        done = partial(self._answered, serial, kind, due)
        self._in_flight[serial] = (began, client.send(message, done))

    def _arrivals(self, part: int, parts: int) -> Iterator[tuple[float, int]]:
        rng = np.random.default_rng([self._job.seed, part])
        return chain.from_iterable(
            zip(times.tolist(), kinds.tolist(), strict=True)
            for times, kinds in self._job.schedule.arrivals(rng, part, parts)
        )

    def _now(self) -> float:
        """Return the time on the schedule.

        Twice a second, also fail the requests that have timed out, and send the counts to the
        parent.
        """
        moment = clock.now()
        now = moment - self._zero
        if moment > self._report_at:
            self._report_at = moment + _REPORT_SECONDS
            for began, pending in list(self._in_flight.values()):
                if now - began > TIMEOUT_SECONDS:
                    pending.fail(f"no answer in {TIMEOUT_SECONDS:g} s")
            self._parent.send(self._scorer.take())
        return now

    def _answered(self, serial: int, kind: int, due: float, status: int, body: bytes) -> None:
        began, _ = self._in_flight.pop(serial)
        if status == 503 and self._question(kind)[0] not in self._knows_no_questions:
            self._asks_until[kind] = clock.now() - self._zero + _ASKING_SECONDS
        self._scorer.ended((kind, due, clock.now() - self._zero - began, status, body))
