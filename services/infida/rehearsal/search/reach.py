"""Whether a healthy model is in reach of a stream's requests, so that they must be answered.

This is judged from the files, the devices and the links, and not from what any node believes.
"""

from itertools import pairwise

from infida.network import Network
from infida.rehearsal.machine import Machine
from infida.rehearsal.search.cases import Stream
from infida.rehearsal.world import World

_SLOWEST_LINK_SECONDS = 0.2
_NARROWEST_BYTES_PER_SECOND = 1e6
_LEAST_PATIENCE_MS = 500
# With a lower max_latency_ms, one request that waits for another may already be too late.
_SAFE_LATENCY_MS = 2000


def is_in_reach(world: World, stream: Stream) -> bool:
    here = world.machines[stream.entry]
    network = here.disk.network
    if stream.task not in network.tasks or not _is_running(here):
        return False
    trial = network.trials.get(stream.task)
    task = trial if trial and network.enters_at(trial, stream.entry) else stream.task
    if _can_go_up(world, here, task, stream.min_accuracy):
        return True
    # A node holds a model for the needs of single requests only if that is worth it.
    if stream.min_accuracy or not _is_patient(network, task) or not _sizes_mb(network, task):
        return False
    if not here.device.works or 0 < world.hang_up_ms < _LEAST_PATIENCE_MS:
        return False
    return not is_short_of_memory(world, stream.entry)


def is_short_of_memory(world: World, entry: str) -> bool:
    """Return whether the node cannot hold a model for every task that has no other way.

    Only those tasks may come before one another. No priority lets another task take their memory.
    """
    here = world.machines[entry]
    network = here.disk.network
    needed_mb = sum(
        min(_sizes_mb(network, task), default=0)
        for task in network.tasks_at(entry)
        if not _can_go_up(world, here, task, None)
    )
    return (network.nodes[entry].memory_mb or 0) < needed_mb


def _is_patient(network: Network, task: str) -> bool:
    return (network.tasks[task].max_latency_ms or _SAFE_LATENCY_MS) >= _SAFE_LATENCY_MS


def _sizes_mb(network: Network, task: str, min_accuracy: float | None = None) -> list[float]:
    """Return the sizes of the task's variants that are accurate enough."""
    least = min_accuracy or network.tasks[task].min_accuracy or 0
    return [v.memory_mb or 0 for v in network.variants(task) if v.accuracy >= least]


def _can_go_up(world: World, here: Machine, task: str, min_accuracy: float | None) -> bool:
    network = here.disk.network
    if network.tasks[task].stay_at_site or world.hang_up_ms or not _is_patient(network, task):
        return False
    good_enough = len(_sizes_mb(network, task, min_accuracy))
    any_will_do = good_enough == len(network.variants(task))
    return good_enough > 0 and any(
        _is_sound(world, here.name, [stage[0] for stage in way[:-1]], world.machines[end])
        for way in network.ways(here.name, task)
        for end in way[-1]
        # A repository with a budget may have no room for a more accurate variant.
        if any_will_do or network.nodes[end].memory_mb is None
    )


def _is_sound(world: World, entry: str, passed: list[str], end: Machine) -> bool:
    hops = pairwise([entry, *passed, end.name])
    wires = [wire for hop in hops for wire in world.wires.path(*hop)]
    wires += world.wires.path(entry, end.name)
    return (
        _is_running(end)
        and end.device.works
        and not any(
            wire.cut
            or wire.free_at > world.loop.time() + _SLOWEST_LINK_SECONDS
            or wire.delay_seconds > _SLOWEST_LINK_SECONDS
            or wire.bytes_per_second < _NARROWEST_BYTES_PER_SECOND
            for wire in wires
        )
    )


def _is_running(machine: Machine) -> bool:
    return machine.node is not None and not machine.node.admission.draining
