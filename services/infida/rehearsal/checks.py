"""What must hold in every rehearsal, whatever its faults.

The checks look at the clients, the devices and the links, and trust no node's own account.
"""

import math
from collections import Counter, defaultdict, deque
from itertools import pairwise
from typing import Any, NamedTuple

import orjson

from infida.network import Model, Network
from infida.placement.demand import MEMORY_SLOTS
from infida.rehearsal.cases import LARGEST_MB, SMALLEST_MB, Case
from infida.rehearsal.clients import Sent
from infida.rehearsal.machine import Machine
from infida.rehearsal.world import World
from infida_base.http.client import NO_ANSWER

RECOVERY_SECONDS = 6.0
"""From this long after the latest fault, a request with a model in reach must be answered."""
_LATE_SECONDS = 0.05
_SLOWEST_LINK_SECONDS = 0.2
_NARROWEST_BYTES_PER_SECOND = 1e6
# Recent events and rates are kept in lists of bounded length, which fill up during a run.
_MOST_NEW_ENTRIES, _MOST_DOUBTS, _MOST_AUDITS = 250, 600, 600
# For each node of the network, a heartbeat and a probe may be on their way.
_MOST_NEW_TASKS = 3
_LEAST_PATIENCE_MS = 500
_SERIAL = b"serial:"


def marked(image: bytes, serial: int) -> bytes:
    return b"%b%b%08d" % (image, _SERIAL, serial)


def _serial(data: bytes) -> int | None:
    return int(data[-8:]) if data[-15:-8] == _SERIAL else None


class Ended(NamedTuple):
    request: Sent
    task: str
    seconds: float
    status: int
    accuracy: float = 0.0


class Checks:
    def __init__(self, world: World, case: Case) -> None:
        self.broken: dict[str, str] = {}
        """The first example for each rule."""
        self.ended: list[Ended] = []
        self._world, self._case, self._began = world, case, world.loop.time()
        self._runs: defaultdict[int | None, set[tuple[str, str]]] = defaultdict(set)
        self._endings: Counter[int | None] = Counter()
        self._in_reach_since: dict[tuple[str, str], float] = {}
        self._sizes = {name: self._size(each) for name, each in world.machines.items()}
        self._staying: dict[int | None, str] = {}
        """The site of each image that must stay there."""
        world.wires.on_write = self._written
        for machine in world.machines.values():
            machine.device.on_run = lambda model, image, m=machine: self._ran(m, model, image)  # type: ignore[misc]

    def on_end(self, request: Sent, seconds: float, status: int, body: bytes) -> None:
        serial, task = _serial(request.image), [*self._case.rates_rps][request.kind][0]
        what = f"the request for {task} at {request.entry} at {request.moment - self._began:.2f} s"
        self._endings[serial] += 1
        if self._endings[serial] > 1:
            self._break("once", f"{what} ended twice")
        # A client sends its request again to a node that has restarted.
        began = max(request.moment, self._world.machines[request.entry].started_at)
        if request.moment + seconds > began + self._case.timeout_ms / 1000 + _LATE_SECONDS:
            self._break("deadline", f"{what} ended after {seconds:.2f} s")
        answer: Any = orjson.loads(body) if status != NO_ANSWER else {"error": body.decode()}
        self.ended.append(Ended(request, task, seconds, status, answer.get("accuracy", 0.0)))
        if status == 200:
            ran = (answer["node"], answer["variant"]) in self._runs[serial]
            if not ran or (answer["task"], answer["path"][0]) != (task, request.entry):
                self._break("own answer", f"{what} got the answer of another")
        elif status not in (NO_ANSWER, 503, 504):
            self._break("status", f"{what} got {status}: {answer['error']}")
        elif request.moment > self._in_reach_since.get((task, request.entry), math.inf) + (
            RECOVERY_SECONDS
        ):
            self._break("in reach", f"{what} failed with a model in reach: {answer['error']}")

    def on_fault(self) -> None:
        self._in_reach_since.clear()

    def look(self) -> None:
        """Call this often."""
        now = self._world.loop.time()
        for kind in self._case.rates_rps:
            if self._is_in_reach(*kind):
                self._in_reach_since.setdefault(kind, now)
            else:
                self._in_reach_since.pop(kind, None)
        for machine in self._world.machines.values():
            self._check_budget(machine)

    def at_the_end(self, sent: int) -> None:
        """Call this when the network has been quiet for some seconds."""
        if len(self._endings) != sent:
            self._break("once", f"{sent - len(self._endings)} requests never ended")
        for event in self._world.timeline.events:
            if event.kind == "crash":
                self._break("crash", f"{event.node} raised {event.text.splitlines()[-1]}")
        for name, machine in self._world.machines.items():
            (entries, jobs), (entries_before, jobs_before) = self._size(machine), self._sizes[name]
            allowed = sum(
                _MOST_NEW_ENTRIES + _MOST_DOUBTS * t.escalate + _MOST_AUDITS * bool(t.audit)
                for t in self._case.changed.spec.tasks
            )
            # A node that several entry nodes use keeps the latest rates of each.
            allowed += MEMORY_SLOTS * (len(self._case.rates_rps) - len(self._case.network.tasks))
            if entries > entries_before + allowed or jobs > jobs_before + _MOST_NEW_TASKS * len(
                self._sizes
            ):
                self._break("growth", f"{name} has grown to {entries} entries and {jobs} tasks")
            admission = machine.node and machine.node.admission
            if admission and any(request.task for request in admission.requests):
                self._break("growth", f"{name} still holds requests")

    def _break(self, rule: str, example: str) -> None:
        self.broken.setdefault(rule, example)

    def _written(self, sender: str, receiver: str, data: bytes) -> None:
        if (serial := _serial(data)) is None:
            return
        network = self._case.network
        site = network.sites.site_of[receiver]
        if not sender:
            task = data.partition(b"task=")[2].partition(b"&")[0].decode()
            if network.tasks[task].stay_at_site:
                self._staying[serial] = site
        elif self._staying.get(serial, site) != site:
            self._break("stay", f"an image with stay_at_site went from {sender} to {receiver}")

    def _ran(self, machine: Machine, model: Model, image: bytes) -> None:
        self._runs[_serial(image)].add((machine.name, model.variant))
        self._check_budget(machine)

    def _check_budget(self, machine: Machine) -> None:
        # A node needs a moment to unload what a lowered budget no longer allows.
        networks = [self._case.changed]
        if self._world.loop.time() < self._began + self._case.faults[-1].at + RECOVERY_SECONDS:
            networks.append(self._case.network)
        budgets = [each.nodes[machine.name].memory_mb for each in networks]
        if all(budget is not None and machine.device.used_mb > budget for budget in budgets):
            self._break("budget", f"{machine.name} holds {machine.device.used_mb:g} MB")

    def _is_in_reach(self, task: str, entry: str) -> bool:
        world = self._world
        here, network = world.machines[entry], world.machines[entry].disk.network
        if not _is_running(here):
            return False
        # A task with priority may take the memory for its largest model.
        needed_mb = sum(LARGEST_MB if each.priority else SMALLEST_MB for each in network.spec.tasks)
        has_room = (network.nodes[entry].memory_mb or 0) >= needed_mb
        if has_room and here.device.works and not 0 < world.hang_up_ms < _LEAST_PATIENCE_MS:
            return True
        may_leave = not network.tasks[task].stay_at_site
        return (
            may_leave
            and not world.hang_up_ms
            and any(
                self._is_sound(
                    network, entry, [stage[0] for stage in way[:-1]], world.machines[end]
                )
                for way in network.ways(entry, task)
                for end in way[-1]
            )
        )

    def _is_sound(self, network: Network, entry: str, passed: list[str], end: Machine) -> bool:
        hops = pairwise([entry, *passed, end.name])
        wires = [wire for hop in hops for wire in self._world.wires.path(*hop)]
        wires += self._world.wires.path(entry, end.name)
        return (
            _is_running(end)
            and end.device.works
            and not any(
                wire.cut
                or wire.free_at > self._world.loop.time() + _SLOWEST_LINK_SECONDS
                or wire.delay_seconds > _SLOWEST_LINK_SECONDS
                or wire.bytes_per_second < _NARROWEST_BYTES_PER_SECOND
                for wire in wires
            )
        )

    def _size(self, machine: Machine) -> tuple[int, int]:
        """The entries in all containers that the node can reach, and its asyncio tasks."""
        return _entries(machine.node), len(self._world.loop.tasks[machine.name])


def _is_running(machine: Machine) -> bool:
    return machine.node is not None and not machine.node.admission.draining


def _entries(root: object) -> int:
    seen, waiting, total = set(), [root], 0
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, dict | list | set | deque):
            total += len(value)
            waiting += value.values() if isinstance(value, dict) else value
        elif type(value).__module__.startswith(("infida.node", "infida.placement")):
            names = getattr(value, "__slots__", ()) or getattr(value, "__dict__", ())
            waiting += [getattr(value, name, None) for name in names]
    return total
