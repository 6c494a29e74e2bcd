"""The search for faults: rehearse a drawn case, and check what must always hold.

After its faults, the case must serve as well as the same network does without them.
"""

import random
from collections.abc import Iterator
from dataclasses import replace
from statistics import mean

import yaml

from infida.rehearsal.cases import FAULT_SECONDS, Case, draw_case
from infida.rehearsal.checks import Checks, Ended, marked
from infida.rehearsal.clients import Clients, Sent
from infida.rehearsal.faults import Fault
from infida.rehearsal.timeline import Event
from infida.rehearsal.world import Setup, World

_HEALING_SECONDS = 30.0
_SETTLING_SECONDS = 15.0
_COMPARED_SECONDS = 10.0
_QUIET_SECONDS = 2.0
_LOOK_SECONDS = 0.5
# A node changes its models only for a clear gain, so two runs may settle a little apart.
_COST_SHARE, _COST_MS = 0.1, 10.0
_JPEG = b"\xff\xd8\xff\xe0"


def search(seed: int, policy: str) -> tuple[Case, list[str], list[Event]]:
    """The case, what it broke, and its timeline."""
    case = draw_case(seed)
    broken, after, events = run_case(case, seed, policy, FAULT_SECONDS + _HEALING_SECONDS)
    calm = replace(case, network=case.changed, faults=[Fault(at=0, hang_up_ms=0)])
    also_broken, usual, _ = run_case(calm, seed, policy, _SETTLING_SECONDS)
    broken += [f"without faults, {each}" for each in also_broken]
    cost_ms, usual_ms = _cost_ms(case, after), _cost_ms(case, usual)
    if cost_ms > usual_ms * (1 + _COST_SHARE) + _COST_MS:
        broken.append(
            f"after the faults a request costs {cost_ms:.0f} ms, and {usual_ms:.0f} without"
        )
    return case, broken, events


def run_case(
    case: Case, seed: int, policy: str, seconds: float
) -> tuple[list[str], list[Ended], list[Event]]:
    """What broke, the requests that came after so many seconds, and the timeline."""
    with World.of(
        Setup(case.network, seed, policy, changes={"changed.yaml": case.changed})
    ) as world:
        if not world.start():
            return ["the network never became ready"], [], world.timeline.events
        checks, began = Checks(world, case), world.loop.time()
        for fault in case.faults:
            world.loop.call_at(began + fault.at, _apply, world, checks, fault)
        requests = [*_requests(case, seed, began, seconds)]
        clients = Clients(world, checks.on_end)
        clients.send_all(requests)
        while world.loop.time() < requests[-1].moment + _QUIET_SECONDS or clients.unanswered:
            checks.look()
            world.run(_LOOK_SECONDS)
        checks.at_the_end(len(requests))
        compared = [each for each in checks.ended if each.request.moment >= began + seconds]
        events = [each._replace(moment=each.moment - began) for each in world.timeline.events]
        return [*checks.broken.values()], compared, events


def describe(case: Case, events: list[Event]) -> str:
    """The drawn network and all that happened, for whoever looks into a seed."""
    spec = case.network.spec.model_dump(mode="json", exclude_defaults=True)
    rates = ", ".join(f"{task} at {at} {rps:.1f}" for (task, at), rps in case.rates_rps.items())
    lines = [
        yaml.safe_dump(spec, sort_keys=False, default_flow_style=None),
        f"rps: {rates}; images of {case.image_bytes} bytes; timeout_ms {case.timeout_ms}\n",
        *(f"{each.moment:8.2f} s  {each.node or 'FAULT':<10} {each.text}" for each in events),
    ]
    return "\n".join(lines)


def _apply(world: World, checks: Checks, fault: Fault) -> None:
    world.apply(fault)
    checks.on_fault()


def _requests(case: Case, seed: int, began: float, seconds: float) -> Iterator[Sent]:
    """Those of the compared seconds are the same, however long the run is before them."""
    kinds, rates = [*case.rates_rps], [*case.rates_rps.values()]
    image, serial = _JPEG + bytes(case.image_bytes), 0
    for part, (start, length) in enumerate([(0.0, seconds), (seconds, _COMPARED_SECONDS)]):
        rng, at = random.Random(f"{seed} {part}"), 0.0
        while (at := at + rng.expovariate(sum(rates))) < length:
            [kind], serial = rng.choices(range(len(kinds)), rates), serial + 1
            query = f"task={kinds[kind][0]}&timeout_ms={case.timeout_ms}"
            yield Sent(began + start + at, kinds[kind][1], query, marked(image, serial), kind)


def _cost_ms(case: Case, requests: list[Ended]) -> float:
    alpha_of = case.changed.alpha_of
    costs = [1000 * each.seconds + alpha_of(each.task) * (100 - each.accuracy) for each in requests]
    return mean(costs) if costs else 0.0
