"""Rehearsing one drawn case, with its faults and without them.

After its faults, the case must serve as well as the same network does without them. The run
without faults lists the tasks in the opposite order, since that must not matter either.
"""

import random
from collections.abc import Iterator
from dataclasses import replace
from statistics import mean

import yaml

from infida.network import Network
from infida.rehearsal.clients import Clients, Sent
from infida.rehearsal.faults import Fault
from infida.rehearsal.search.cases import CHANGED_FILE, FAULT_SECONDS, Case, draw_case
from infida.rehearsal.search.checks import Checks, Ended, marked
from infida.rehearsal.search.files import client_key
from infida.rehearsal.search.reach import is_short_of_memory
from infida.rehearsal.search.revocations import check_revocation
from infida.rehearsal.timeline import Event
from infida.rehearsal.world import Setup, World

_HEALING_SECONDS = 30.0
_SETTLING_SECONDS = 15.0
_COMPARED_SECONDS = 10.0
_QUIET_SECONDS = 2.0
_LOOK_SECONDS = 0.5
# So many requests of each stream come just before an edit, which then meets them under way.
_BEFORE_AN_EDIT, _BEFORE_AN_EDIT_SECONDS = 2, 0.25
# A node changes its models only for a clear gain, so two runs may settle a little apart.
_COST_SHARE, _COST_MS = 0.1, 10.0
_JPEG = b"\xff\xd8\xff\xe0"


def search(seed: int, policy: str) -> tuple[Case, list[str], list[Event]]:
    """Return the seed's case, the rules that it broke, and its timeline."""
    case = draw_case(seed)
    broken, events = check_case(case, seed, policy)
    return case, broken + check_revocation(case.network, seed, policy), events


def check_case(case: Case, seed: int, policy: str) -> tuple[list[str], list[Event]]:
    broken, after, events = run_case(case, seed, policy, FAULT_SECONDS + _HEALING_SECONDS)
    also_broken, usual, _ = run_case(without_faults(case), seed, policy, _SETTLING_SECONDS)
    broken += [f"without faults, {each}" for each in also_broken]
    cost_ms, usual_ms = _cost_ms(case.changed, after), _cost_ms(case.changed, usual)
    if cost_ms > usual_ms * (1 + _COST_SHARE) + _COST_MS:
        broken.append(
            f"after the faults a request costs {cost_ms:.0f} ms, and {usual_ms:.0f} without"
        )
    return broken, events


def without_faults(case: Case) -> Case:
    network = case.changed.with_settings(tasks=case.changed.spec.tasks[::-1])
    return replace(case, network=network, changed=network, faults=[])


def run_case(
    case: Case, seed: int, policy: str, seconds: float
) -> tuple[list[str], list[Ended], list[Event]]:
    """Return what broke, the requests that came after so many seconds, and the timeline."""
    changes = {CHANGED_FILE: case.changed}
    setup = Setup(case.network, seed, policy, changes=changes, node_keys=case.node_keys)
    with World.of(setup) as world:
        if not world.start():
            return ["the network never became ready"], [], world.timeline.events
        checks, began = Checks(world, case), world.loop.time()
        for fault in case.faults:
            world.loop.call_at(began + fault.at, _apply, world, checks, fault)
        requests = _requests(case, seed, began, seconds)
        clients = {
            name: Clients(world, checks.on_end, {"x-api-key": client_key(name)})
            for name in dict.fromkeys(stream.client for stream in case.streams)
        }
        for name, client in clients.items():
            client.send_all([each for each in requests if case.streams[each.kind].client == name])
        end = requests[-1].moment + _QUIET_SECONDS
        while world.loop.time() < end or any(client.unanswered for client in clients.values()):
            checks.look()
            world.run(_LOOK_SECONDS)
        checks.at_the_end(len(requests))
        compared = [
            each
            for each in checks.ended
            if each.request.moment >= began + seconds
            and not _must_choose(world, each.request.entry)
        ]
        events = [each._replace(moment=each.moment - began) for each in world.timeline.events]
        return [*checks.broken.values()], compared, events


def describe(case: Case, events: list[Event]) -> str:
    """Return the drawn network and all that happened, for whoever looks into a seed."""
    before, after = (network.spec.as_keys() for network in (case.network, case.changed))
    lines = [yaml.safe_dump(before, sort_keys=False, default_flow_style=None)]
    if edited := {key: value for key, value in after.items() if value != before.get(key)}:
        lines.append(
            yaml.safe_dump({CHANGED_FILE: edited}, sort_keys=False, default_flow_style=None)
        )
    for task, entry, rps, min_accuracy, _, source in case.streams:
        needs = f", with min_accuracy={min_accuracy}" if min_accuracy else ""
        lines.append(f"{task} at {entry}/{source}: {rps:.1f} rps{needs}")
    lines.append(f"images of {case.image_bytes} bytes; timeout_ms {case.timeout_ms}\n")
    lines += [f"{each.moment:8.2f} s  {each.node or 'FAULT':<10} {each.text}" for each in events]
    return "\n".join(lines)


def _must_choose(world: World, entry: str) -> bool:
    """Return whether the node must refuse some task. It rightly keeps the one that it has."""
    has_memory = bool(world.machines[entry].disk.network.nodes[entry].memory_mb)
    return has_memory and is_short_of_memory(world, entry)


def _apply(world: World, checks: Checks, fault: Fault) -> None:
    world.apply(fault)
    checks.on_fault()
    if fault.change is not None:
        for name in fault.names:
            world.machines[name].reload()


def _requests(case: Case, seed: int, began: float, seconds: float) -> list[Sent]:
    image, requests = _JPEG + bytes(case.image_bytes), []
    for serial, (at, kind) in enumerate(sorted(_arrivals(case, seed, seconds))):
        stream = case.streams[kind]
        query = f"task={stream.task}&timeout_ms={case.timeout_ms}"
        if stream.min_accuracy:
            query += f"&min_accuracy={stream.min_accuracy}"
        if stream.source:
            query += f"&source={stream.source}"
        requests.append(Sent(began + at, stream.entry, query, marked(image, serial), kind))
    return requests


def _arrivals(case: Case, seed: int, seconds: float) -> Iterator[tuple[float, int]]:
    """Yield each request's time and stream. The compared seconds are the same in both runs."""
    rates = [stream.rps for stream in case.streams]
    for part, (start, length) in enumerate([(0.0, seconds), (seconds, _COMPARED_SECONDS)]):
        rng, at = random.Random(f"{seed} {part}"), 0.0
        while (at := at + rng.expovariate(sum(rates))) < length:
            yield start + at, rng.choices(range(len(rates)), rates)[0]
    for fault in case.faults:
        for kind, stream in enumerate(case.streams):
            if fault.change is not None and stream.entry in fault.names:
                for _ in range(_BEFORE_AN_EDIT):
                    yield max(fault.at - rng.uniform(0, _BEFORE_AN_EDIT_SECONDS), 0), kind


def _cost_ms(network: Network, requests: list[Ended]) -> float:
    costs = [
        1000 * each.seconds + network.alpha_of(each.task) * (100 - each.accuracy)
        for each in requests
        if each.task in network.tasks
    ]
    return mean(costs) if costs else 0.0
