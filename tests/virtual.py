"""Real nodes in virtual time, for the tests that would otherwise wait for slots and timeouts."""

import contextlib
import itertools
import json
from collections import Counter
from functools import partial
from typing import ClassVar, NamedTuple
from urllib.parse import urlencode

import httpx
import numpy as np
import yaml

from infida.network import load_network
from infida.placement import Decision, Policy
from infida.placement.registry import DEFAULT_POLICY
from infida.rehearsal.clients import Clients, Sent
from infida.rehearsal.faults import Fault
from infida.rehearsal.machine import SECRET
from infida.rehearsal.world import Setup, World
from infida_base.http.client import HttpClient
from tests.live import CATALOG, JPEG


class Held(Policy):
    """Holds what the test says."""

    holds: ClassVar = {}

    def decide(self):
        wanted = self.holds.get(self.site.name, [])
        return Decision(np.array([wanted.count(f"{m.task}/{m.variant}") for m in self.site.models]))


class Result(NamedTuple):
    at: float
    """When it was sent, in seconds after the first of its stream."""
    seconds: float
    status: int
    answer: dict


class Stream(list):
    """The results of one client's requests, as they end."""

    @property
    def statuses(self):
        return Counter(each.status for each in self)

    @property
    def served_by(self):
        return Counter(each.answer.get("node") for each in self)

    @property
    def errors(self):
        return {each.answer.get("error") for each in self} - {None}

    def after(self, seconds):
        return Stream(each for each in self if each.at >= seconds)


class Net:
    """Like `Cluster`, but time passes only in `run`, `until` and the requests."""

    def __init__(
        self,
        folder,
        network,
        policy=DEFAULT_POLICY,
        catalog=CATALOG,
        holds=None,
        limited=False,
        node_keys=None,
        follows=None,
    ):
        """With `node_keys`, the file's keys count. `follows` names the node that each follows."""
        self._follows = follows or {}
        self.folder, self._clients = folder, []
        Held.holds = holds or {}
        policy = policy if holds is None else "tests.virtual:Held"
        self._setup = Setup(
            self._load(network, catalog),
            0,
            policy,
            limits_repositories=limited,
            node_keys=node_keys,
        )

    expects_crashes = False
    """A test that makes code raise on purpose sets this."""

    def _load(self, network, catalog):
        for name, content in (("network.yaml", network), ("catalog.yaml", catalog)):
            if content is not None:
                (self.folder / name).write_text(yaml.safe_dump(content, sort_keys=False))
        return load_network(self.folder / "network.yaml")

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.world = stack.enter_context(World.of(self._setup))
            for name, followed in self._follows.items():
                self.world.machines[name].follows = followed
            assert self.world.start(), self.log()
            for name, models in Held.holds.items():
                self.until(lambda name=name, models=models: self.loaded(name) == set(models))
            self.run(1)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind, *_):
        print(self.log()[-5000:])
        crashes = [each.text for each in self.world.timeline.events if each.kind == "crash"]
        self._stack.close()
        assert kind or bool(crashes) == self.expects_crashes, crashes

    def node(self, name):
        return self.world.machines[name].node

    def run(self, seconds):
        self.world.run(seconds)

    def until(self, condition, seconds=60):
        values = []
        assert self.world.run_until(lambda: values.append(condition()) or values[-1], seconds)
        return values[-1]

    def fault(self, **keys):
        self.world.apply(Fault(at=0, **keys))

    def write(self, network, catalog=None, nodes=None):
        """Change the files of some nodes, or of all."""
        changed = self._load(network, catalog).with_settings(inject_rtt=False)
        for name in nodes or self.world.machines:
            self.world.machines[name].disk.network = changed

    def restart_with(self, network):
        """Start every node on this file. The links stay as they are, and `inject_rtt` counts."""
        changed = self._load(network, None)
        for machine in self.world.machines.values():
            machine.kill()
            machine.disk.network = changed
        assert self.world.start(), self.log()

    def send(
        self, name, rps, count, tasks=(None,), image=JPEG, wait=True, headers=None, **parameters
    ):
        """Evenly spaced requests. Without `wait`, they go on while the test does."""
        stream, began = Stream(), self.world.loop.time()

        def ended(request, seconds, status, body):
            answer = json.loads(body) if status else {"error": body.decode()}
            stream.append(Result(request.moment - began, seconds, status, answer))

        queries = [urlencode(parameters | ({"task": task} if task else {})) for task in tasks]
        Clients(self.world, ended, headers).send_all(
            Sent(began + number / rps, name, query, image)
            for number, query in zip(range(count), itertools.cycle(queries))
        )
        if wait:
            self.until(lambda: len(stream) == count, count / rps + 15)
        return stream

    def burst(self, name, count, **options):
        return self.send(name, 1e6, count, **options)

    def request(self, name, method, target, body=b"", dial=None, **headers):
        async def ask():
            http = (dial or partial(HttpClient, headers=headers))(f"http://{name}:8000")
            try:
                return await http.request(http.message(method.encode(), target.encode(), body))
            finally:
                http.close()

        status, content = self.world.loop.run_until_complete(ask())
        return httpx.Response(status, content=content)

    def get(self, name, path):
        return self.request(name, "GET", path)

    def infer(self, name, image=JPEG, **parameters):
        return self.request(name, "POST", f"/infer?{urlencode(parameters)}", image)

    def served_by(self, name, **parameters):
        return self.infer(name, **parameters).json().get("node")

    def loaded(self, name):
        offered = self.node(name).pool.offered
        sharers = self.node(name).network.sharers
        models = [item.model for item in offered if not item.pinned]
        return {f"{task}/{m.variant}" for m in models for task in sharers.get(m.task, [m.task])}

    def status(self, name):
        return self.request(name, "GET", "/peer/status", **{"x-infida-secret": SECRET}).json()

    def metric(self, name, prefix):
        lines = self.get(name, "/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(prefix))

    def log(self, name=None):
        events = self.world.timeline.events
        lines = (
            f"{e.moment % 1000:.2f} {e.node} {e.text}" for e in events if name in (None, e.node)
        )
        return "\n".join(lines)
