"""One rehearsal from start to end: the load generator's traffic, faults, and their counts."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from urllib.parse import quote

import numpy as np

from infida.network import Network
from infida.rehearsal.clients import Clients, Sent
from infida.rehearsal.faults import Fault
from infida.rehearsal.timeline import Event
from infida.rehearsal.world import Setup, World
from infida_base.errors import InputError
from infida_loadgen.runner import Outcome, Progress
from infida_loadgen.schedule import Schedule
from infida_loadgen.scoring import Scorer
from infida_loadgen.sender import TIMEOUT_SECONDS, Job
from infida_loadgen.tally import Tally
from infida_loadgen.target import Target


@dataclass(frozen=True)
class Rehearsed:
    outcome: Outcome
    by_type: dict[tuple[str, str], Tally]
    """These are the counts by task and entry node, without the warm-up."""
    events: list[Event]
    """The events' moments count from the start of the traffic."""
    digest: str
    """This is a hash of every request's time and response. It is equal only for equal runs."""


def target_of(network: Network) -> Target:
    alphas = {task: network.alpha_of(task) for task in network.tasks}
    urls = dict.fromkeys(network.nodes, "")
    accuracies = {
        (task, node, variant.name): network.emulated_accuracy(variant, node)
        for task in network.tasks
        for variant in network.variants(task)
        if variant.accuracy_at
        for node in network.nodes
    }
    tasks, entries = network.written_tasks, network.entries
    return Target(network.name, True, alphas, tasks, entries, urls, {}, accuracies)


def rehearse(
    setup: Setup,
    schedule: Schedule,
    payloads: list[bytes],
    faults: Sequence[Fault] = (),
    on_progress: Progress = lambda now, tally: None,
) -> Rehearsed:
    with World.of(setup) as world:
        world.start()
        if errors := [event for event in world.timeline.events if event.kind == "error"]:
            raise InputError(f"'{errors[0].node}' {errors[0].text}")
        began = world.loop.time()
        for fault in faults:
            world.loop.call_at(began + fault.at, world.apply, fault)
        costs = _repository_costs(world, schedule)
        job = Job(target_of(setup.network), schedule, payloads, costs, setup.seed)
        count = _Count(job, began + schedule.warmup)
        clients = Clients(world, count.ended)
        clients.send_all(_requests(job, count.zero))
        outcome = Outcome(job, schedule.duration)
        try:
            while (now := world.loop.time() - count.zero) < schedule.duration:
                count.by_second.setdefault(math.floor(now), Tally())
                world.run(min(1, schedule.duration - now))
                outcome.settle(count.by_second, before=now - TIMEOUT_SECONDS - 1)
                on_progress(now + 1, count.by_second.get(math.floor(now - 1), Tally()))
        except KeyboardInterrupt:
            outcome.seconds = max(0, math.floor(now - 1))
        else:
            world.run_until(lambda: not clients.unanswered, TIMEOUT_SECONDS + 1)
        outcome.settle(count.by_second, before=outcome.seconds)
        events = [each._replace(moment=each.moment - began) for each in world.timeline.events]
        by_type = dict(zip(schedule.types, count.by_type, strict=True))
        return Rehearsed(outcome, by_type, events, count.digest.hexdigest()[:16])


class _Count:
    def __init__(self, job: Job, zero: float) -> None:
        self.zero = zero
        self.by_second: defaultdict[int, Tally] = defaultdict(Tally)
        self.by_type = [Tally() for _ in job.schedule.types]
        self.digest = hashlib.sha256()
        self._scorer = Scorer(job.target, job.schedule.types, job.repository_costs)

    def ended(self, request: Sent, seconds: float, status: int, body: bytes) -> None:
        due = request.moment - self.zero
        self.digest.update(b"%.6f %.6f %d %b" % (due, seconds, status, body))
        self._scorer.count(self.by_second[math.floor(due)], request.kind, seconds, status, body)
        if due >= 0:
            self._scorer.count(self.by_type[request.kind], request.kind, seconds, status, body)


def _repository_costs(world: World, schedule: Schedule) -> dict[tuple[str, str], float]:
    return {
        (task, entry): cost
        for task, entry in schedule.types
        if (node := world.machines[entry].node)
        and (cost := node.tables[task].repository_cost_ms) is not None
    }


def _requests(job: Job, zero: float) -> Iterator[Sent]:
    types, payloads = job.schedule.types, cycle(job.payloads)
    queries = [f"task={quote(task, safe='')}" for task, _ in types]
    for times, kinds in job.schedule.arrivals(np.random.default_rng([job.seed, 0]), 0, 1):
        for due, kind in zip(times.tolist(), kinds.tolist(), strict=True):
            yield Sent(zero + due, types[kind][1], queries[kind], next(payloads), kind)
