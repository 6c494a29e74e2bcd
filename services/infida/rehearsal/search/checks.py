"""What must hold in every rehearsal, whatever its faults.

The checks look at the clients, the devices and the links, and trust no node's own account.
"""

import math
import re
from collections import Counter, defaultdict
from functools import partial
from typing import Any, NamedTuple

import orjson

from infida.network import Model, Network
from infida.network.schema import TaskSpec
from infida.rehearsal.clients import Sent
from infida.rehearsal.machine import Machine
from infida.rehearsal.search.cases import Case, Stream
from infida.rehearsal.search.growth import Growth
from infida.rehearsal.search.log_checks import faults_in_log
from infida.rehearsal.search.reach import is_in_reach
from infida.rehearsal.world import World
from infida_base.http.client import NO_ANSWER

RECOVERY_SECONDS = 6.0
"""From this long after the latest fault, a request with a model in reach must be answered."""
_LATE_SECONDS = 0.05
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
    """This is the variant's accuracy on the images of the request's source."""


class Checks:
    def __init__(self, world: World, case: Case) -> None:
        self.broken: dict[str, str] = {}
        """This has the first example for each rule."""
        self.ended: list[Ended] = []
        self._world, self._case, self._began = world, case, world.loop.time()
        self._growth = Growth(world, case)
        self._runs: defaultdict[int | None, set[tuple[str, str]]] = defaultdict(set)
        self._endings: Counter[int | None] = Counter()
        self._answered: set[int | None] = set()
        self._in_reach_since: dict[Stream, float] = {}
        self._staying: dict[int | None, tuple[str, str]] = {}
        """For each image that must stay at its site, this has its task and that site."""
        world.wires.on_write = self._written
        for machine in world.machines.values():
            machine.device.on_run = partial(self._ran, machine)

    def on_end(self, request: Sent, seconds: float, status: int, body: bytes) -> None:
        serial, stream = _serial(request.image), self._case.streams[request.kind]
        moment = request.moment - self._began
        what = f"the request for {stream.task} at {stream.entry} at {moment:.2f} s"
        self._endings[serial] += 1
        if self._endings[serial] > 1:
            self._break("once", f"{what} ended twice")
        # A client sends its request again to a node that has restarted.
        began = max(request.moment, self._world.machines[request.entry].started_at)
        if request.moment + seconds > began + self._case.timeout_ms / 1000 + _LATE_SECONDS:
            self._break("deadline", f"{what} ended after {seconds:.2f} s")
        answer: Any = orjson.loads(body) if status != NO_ANSWER else {"error": body.decode()}
        accuracy = self._accuracy_at(stream, answer) if status == 200 else 0.0
        self.ended.append(Ended(request, stream.task, seconds, status, accuracy))
        in_reach_since = self._in_reach_since.get(stream, math.inf)
        if status == 200:
            self._answered.add(serial)
            self._check_answer(what, stream, serial, answer)
        elif not self._may_get(stream, status, answer):
            self._break("status", f"{what} got {status}: {answer['error']}")
        elif request.moment > in_reach_since + RECOVERY_SECONDS:
            self._break("in reach", f"{what} failed with a model in reach: {answer['error']}")

    def on_fault(self) -> None:
        self._in_reach_since.clear()

    def look(self) -> None:
        """Call this often."""
        now = self._world.loop.time()
        for stream in self._case.streams:
            if is_in_reach(self._world, stream):
                self._in_reach_since.setdefault(stream, now)
            else:
                self._in_reach_since.pop(stream, None)
        for machine in self._world.machines.values():
            self._check_budget(machine)

    def at_the_end(self, sent: int) -> None:
        """Call this when the network has been quiet for some seconds."""
        if len(self._endings) != sent:
            self._break("once", f"{sent - len(self._endings)} requests never ended")
        for rule, example in faults_in_log(self._case, self._world.timeline.events):
            self._break(rule, example)
        if excess := self._growth.excess():
            self._break("growth", excess)

    def _break(self, rule: str, example: str) -> None:
        self.broken.setdefault(rule, example)

    def _versions(self, task: str) -> list[TaskSpec | None]:
        """Return the task as the files have it, before and after the edit."""
        return [network.tasks.get(task) for network in (self._case.network, self._case.changed)]

    def _accuracy_at(self, stream: Stream, answer: Any) -> float:
        network, listed = self._case.network, (answer["variant"], answer["accuracy"])
        variants = (each for family in network.catalog.families.values() for each in family)
        variant = next((each for each in variants if (each.name, each.accuracy) == listed), None)
        if variant is None:
            return 0.0
        return network.emulated_accuracy(variant, stream.entry, stream.source, answer["tiles"] > 0)

    def _check_answer(self, what: str, stream: Stream, serial: int | None, answer: Any) -> None:
        ran = (answer["node"], answer["variant"]) in self._runs[serial]
        if not ran or (answer["task"], answer["path"][0]) != (stream.task, stream.entry):
            self._break("own answer", f"{what} got the answer of another")
        in_files = min(task.min_accuracy or 0 for task in self._versions(stream.task) if task)
        if answer["accuracy"] < (stream.min_accuracy or in_files):
            self._break("needs", f"{what} got {answer['variant']}, which is below min_accuracy")

    def _may_get(self, stream: Stream, status: int, answer: Any) -> bool:
        versions = self._versions(stream.task)
        if status == 404:
            return None in versions
        if status != 422:
            return status in (NO_ANSWER, 503, 504)
        # This status says that no model meets the needs, so none at the entry node may do so.
        own = [offer for offer in answer.get("offers", ()) if offer["node"] == stream.entry]
        for task in filter(None, versions):
            least, longest = stream.min_accuracy or task.min_accuracy, task.max_latency_ms
            if (least or longest) and not any(
                offer["accuracy"] >= (least or 0) and offer["latency_ms"] <= (longest or math.inf)
                for offer in own
            ):
                return True
        return False

    def _written(self, sender: str, receiver: str, data: bytes) -> None:
        if (serial := _serial(data)) is None:
            return
        site = self._case.network.sites.site_of[receiver]
        target = data.partition(b" HTTP/1.1")[0].decode()
        if not sender:
            task = target.partition("task=")[2].partition("&")[0]
            if _stays(self._in_force(receiver), task):
                self._staying[serial] = task, site
            return
        if receiver in re.findall(r"via=([^&]+)", target):
            self._break("circle", f"{sender} sent an image back to {receiver}")
        task, home = self._staying.get(serial, ("", site))
        # An edit may have allowed the image to leave since it came.
        if home != site and _stays(self._world.machines[sender].disk.network, task):
            self._break("stay", f"an image with stay_at_site went from {sender} to {receiver}")

    def _in_force(self, name: str) -> Network:
        machine = self._world.machines[name]
        return machine.node.network if machine.node else machine.disk.network

    def _ran(self, machine: Machine, model: Model, image: bytes) -> None:
        serial = _serial(image)
        self._runs[serial].add((machine.name, model.variant))
        self._check_budget(machine)
        # Without faults, only an audit runs an image that already has its answer.
        if serial in self._answered and not self._case.faults:
            self._check_audit(machine, model)

    def _check_audit(self, machine: Machine, model: Model) -> None:
        """An audit must not take the device for longer than a task at this node can wait."""
        network = self._case.network
        if network.spec.compute != "shared" or machine.name not in network.entries:
            return
        for name, task in network.tasks.items():
            times_ms = [
                each.inference_ms
                for each in machine.device.models
                if each.task == network.holders[name] and each.accuracy >= (task.min_accuracy or 0)
            ]
            if task.max_latency_ms and times_ms and network.enters_at(name, machine.name):
                spare_ms = task.max_latency_ms - min(times_ms)
                if 0 <= spare_ms < model.inference_ms:
                    self._break("audit", f"an audit at {machine.name} could make {name} late")

    def _check_budget(self, machine: Machine) -> None:
        # A node needs a moment to unload what a lowered budget no longer allows.
        networks = [self._case.changed]
        last_fault = max((fault.at for fault in self._case.faults), default=0)
        if self._world.loop.time() < self._began + last_fault + RECOVERY_SECONDS:
            networks.append(self._case.network)
        budgets = [each.nodes[machine.name].memory_mb for each in networks]
        if all(budget is not None and machine.device.used_mb > budget for budget in budgets):
            self._break("budget", f"{machine.name} holds {machine.device.used_mb:g} MB")


def _stays(network: Network, task: str) -> bool:
    return task in network.tasks and network.tasks[task].stay_at_site
