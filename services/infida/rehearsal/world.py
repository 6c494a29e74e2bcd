"""A whole rehearsed network: its machines and links, and how faults act on them."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from infida.network import PRESETS, Network
from infida.network.keys import NodeKey
from infida.placement.registry import DEFAULT_POLICY
from infida.rehearsal.devices import Device, Profiles, listed
from infida.rehearsal.faults import Fault
from infida.rehearsal.loop import VirtualLoop, virtual_time
from infida.rehearsal.machine import Disk, Machine
from infida.rehearsal.timeline import Timeline
from infida.rehearsal.wires import Wires
from infida_base import chance

_START_SECONDS = 120.0
# Nodes need a few heartbeats to measure their links, and gain is counted from those.
_MEASURING_SECONDS = 4.0
_PAPER = (PRESETS["paper-1"], PRESETS["paper-2"])


@dataclass(frozen=True)
class Setup:
    network: Network
    seed: int = 0
    policy: str = DEFAULT_POLICY
    profiles: Profiles = listed
    changes: Mapping[str, Network] = field(default_factory=dict)
    """These are the networks that `change` faults name."""
    limits_repositories: bool | None = None
    """By default, repositories have their device's limit, except in the paper's presets."""
    node_keys: Mapping[str, NodeKey] | None = None
    """These are the keys of the nodes that have one. With None, no node or client needs a key."""


def _as_rehearsed(network: Network, setup: Setup) -> Network:
    if setup.node_keys is None:
        network = network.without_keys()
    # The links delay the bytes themselves, and the nodes measure that.
    return network.with_settings(runtime="emulated", inject_rtt=False)


class World:
    def __init__(self, setup: Setup, loop: VirtualLoop, timeline: Timeline) -> None:
        self.loop, self.timeline = loop, timeline
        self.network = network = _as_rehearsed(setup.network, setup)
        self.wires = Wires(loop, network)
        self.hang_up_ms = 0.0
        """Clients wait this long for an answer. With 0 they wait until it comes."""
        self._changes = {name: _as_rehearsed(each, setup) for name, each in setup.changes.items()}
        limited = setup.limits_repositories
        if limited is None:
            limited = network.path not in _PAPER
        self.machines = {
            name: Machine(
                name, self.wires, Disk(network), Device(setup.profiles), setup.policy, limited
            )
            for name in network.nodes
        }
        for name, key in (setup.node_keys or {}).items():
            self.machines[name].key = key

    @staticmethod
    @contextmanager
    def of(setup: Setup) -> Iterator["World"]:
        """Yield a world in which no node has started yet. Only one can exist at a time."""
        timeline = Timeline()
        with timeline.recording(), virtual_time(setup.seed) as loop:
            yield World(setup, loop, timeline)

    def run(self, seconds: float) -> None:
        self.loop.run_until_complete(asyncio.sleep(seconds))

    def run_until(self, condition: Callable[[], object], seconds: float, step: float = 0.1) -> bool:
        """Run until the condition is true. Return False if it is not true within `seconds`."""
        end = self.loop.time() + seconds
        while not (holds := condition()) and self.loop.time() < end:
            self.run(step)
        return bool(holds)

    def start(self) -> bool:
        """Start every node, and wait until all are ready and have found their neighbours."""

        def is_settled(machine: Machine) -> bool:
            node = machine.node
            if node is None or node.slots.policy is None:
                return False
            # A site without memory can never serve a task that must stay there.
            waited_for = [
                t for t in node.unavailable_tasks() if not node.network.tasks[t].stay_at_site
            ]
            return not waited_for and all(peer.up for peer in node.upstream.watched)

        # Real nodes never start in the same instant, so their slots do not line up.
        for machine in self.machines.values():
            self.loop.call_later(chance.draw(), machine.start)
        machines = self.machines.values()
        settled = self.run_until(lambda: all(map(is_settled, machines)), _START_SECONDS, step=0.5)
        self.run(_MEASURING_SECONDS)
        return settled

    def apply(self, fault: Fault) -> None:
        self.timeline.add("", "fault", str(fault))
        members = self.network.sites.members
        nodes = [node for name in fault.names for node in members[name]]
        if fault.cut:
            self.wires.cut(nodes[0], nodes[-1])
        elif fault.slow:
            self.wires.slow(nodes[0], nodes[-1], fault.rtt_ms, fault.mbit_s)
        elif fault.restore:
            self.wires.restore(nodes[0], nodes[-1])
        elif fault.hang_up_ms is not None:
            self.hang_up_ms = fault.hang_up_ms
        else:
            for name in nodes or self.machines:
                self._apply_to(self.machines[name], fault)

    def _apply_to(self, machine: Machine, fault: Fault) -> None:
        if fault.change is not None:
            machine.disk.network = self._changes[fault.change]
        elif fault.hang:
            machine.device.hung = True
        elif fault.fail:
            machine.device.fails = True
        elif fault.start:
            machine.device.hung = False
            machine.start()
        elif fault.stop:
            machine.stop()
        else:
            machine.kill()
