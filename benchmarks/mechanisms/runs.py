"""Running a scenario, rehearsed or simulated, and what can be measured in it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import orjson

from benchmarks.scenarios import JPEG
from infida.placement.policies.stable import Stable
from infida.rehearsal.clients import Clients, Sent
from infida.rehearsal.faults import Fault
from infida.rehearsal.world import Setup, World
from infida.simulation import Distributed, simulate
from infida_loadgen.sender import TIMEOUT_SECONDS

_UNANSWERED_MS = 1000


class Result(NamedTuple):
    method: str
    cost_ms: float
    loaded_mb: float
    unanswered_percent: float = math.nan
    far_refusals: float = math.nan


class Measure(NamedTuple):
    """Less is better for each."""

    field: str
    title: str
    unit: str


COST = Measure("cost_ms", "Mean cost of a request", " ms")
LOADED = Measure("loaded_mb", "Models loaded", " MB")
UNANSWERED = Measure("unanswered_percent", "Requests without an answer", "%")
FAR_REFUSALS = Measure("far_refusals", "Refused after crossing a link", " requests")


class Case(NamedTuple):
    mechanism: str
    scenario: str
    measure: Measure
    run: Callable[[int], Result]
    """It gets the seed."""


class Stream(NamedTuple):
    """Requests that come at random times between two seconds of a rehearsal."""

    entry: str
    rps: float
    begin: float
    end: float
    task: int = 1


def fault(at, **keys):
    return at, lambda world: world.apply(Fault(at=at, **keys))


def rehearsed(network, seed, streams, events=(), image=JPEG, since=0):
    """Each event is a second and a function of the world. Counting starts at second `since`."""
    alpha, costs_ms, unanswered, far_refusals = network.spec.alpha, [], 0, 0

    def ended(request, seconds, status, body):
        nonlocal unanswered
        if request.moment >= counted_from:
            unanswered += status != 200
            accuracy = orjson.loads(body)["accuracy"] if status == 200 else 0
            time_ms = max(1000 * seconds, _UNANSWERED_MS * (status != 200))
            costs_ms.append(time_ms + alpha * (100 - accuracy))

    def written(sender, receiver, data):
        nonlocal far_refusals
        if sender and receiver and world.loop.time() >= counted_from:
            far_refusals += bytes(data[:12]) == b"HTTP/1.1 503"

    with World.of(Setup(network, seed, limits_repositories=True)) as world:
        world.start()
        began, clients = world.loop.time(), Clients(world, ended)
        counted_from, world.wires.on_write = began + since, written
        for second, event in events:
            world.loop.call_at(began + second, event, world)
        clients.send_all(sorted(_requests(streams, seed, began, image)))
        world.run(max(stream.end for stream in streams))
        world.run_until(lambda: not clients.unanswered, TIMEOUT_SECONDS + 1)
        log = [*world.timeline.events]
    if crash := next((event for event in log if event.kind == "crash"), None):
        raise RuntimeError(f"{crash.node} crashed: {crash.text}")
    loaded_mb = sum(
        e.fields["memory_mb"] for e in log if e.kind == "load" and e.moment >= counted_from
    )
    percent = 100 * unanswered / len(costs_ms)
    return Result("rehearsed", float(np.mean(costs_ms)), loaded_mb, percent, far_refusals)


def _requests(streams, seed, began, image):
    rng = np.random.default_rng(seed)
    for entry, rps, begin, end, task in streams:
        for second in rng.uniform(begin, end, rng.poisson(rps * (end - begin))).tolist():
            yield Sent(began + second, entry, f"task=task-{task:02}", image)


def simulated(scenario, since=0):
    """Counting starts at slot `since`."""
    result = simulate(scenario, Distributed(scenario, Stable)).since(since)
    cost_ms = result.latency_ms + scenario.network.spec.alpha * result.inaccuracy
    return Result("simulated", cost_ms, float(result.loaded_mb.sum()))
