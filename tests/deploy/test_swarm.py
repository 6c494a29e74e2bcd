"""The commands of docs/clusters.md, on a swarm of a manager and a worker."""

from typing import ClassVar

import pytest

from tests.deploy.engines.namespaces import ADDRESS
from tests.deploy.engines.swarm import Swarm
from tests.deploy.example import NODES, Example, OnEitherEngine
from tests.deploy.waiting import until

pytestmark = [pytest.mark.container, pytest.mark.timeout(1500)]


class OnSwarm(Example):
    heading = "Swarm"
    fixed_port: ClassVar = {"url": f"http://{ADDRESS}:8001"}

    def __init__(self, folder, cluster, worker):
        self.worker = worker
        super().__init__(folder, cluster)

    def url(self, node):
        return f"http://{ADDRESS}:{8000 + NODES.index(node)}"

    def _running(self):
        found = {c["Labels"]["com.docker.swarm.service.name"]: c for c in self.worker.containers()}
        return {node: found[f"infida_{node}"] for node in NODES if f"infida_{node}" in found}

    def containers(self):
        return {node: (found["Id"], found["Image"]) for node, found in self._running().items()}

    def delete(self, node):
        self.worker.kill(self._running()[node])

    def log(self, node):
        return self.worker.logs(self._running()[node]).decode()


@pytest.fixture(scope="module")
def example(releases, homes, tmp_path_factory):
    if lacks := Swarm.missing():
        pytest.skip(f"a swarm needs {', '.join(lacks)}")
    with Swarm(tmp_path_factory.mktemp("swarm")) as cluster:
        cluster.load_images(*releases)
        with cluster.worker() as worker:
            for node, home in homes.items():
                options = {"type": "none", "o": "bind", "device": str(home)}
                worker.volumes.create(f"infida_{node}", driver_opts=options)
            example = OnSwarm(tmp_path_factory.mktemp("user"), cluster, worker.api)
            try:
                example.run(example.setting_up)
                example.apply()
                example.wait_sound(600)
                yield example
            finally:
                print(example.run("docker stack ps --no-trunc infida || true"))
                for node in example.containers():
                    print(example.log(node)[-2000:])


def test_a_shop_that_is_cut_off_from_the_managers_keeps_serving(example):
    def state():
        return example.run("docker node inspect --format '{{.Status.State}}' machine").strip()

    before = example.containers()
    with example.load("shop-a") as load:
        load.wait_for("shop-a")
        with example.cluster.without_control_plane():
            until(lambda: state() == "down", 120, "the manager to miss the machine")
            load.wait_for("shop-a")
            assert example.containers() == before
            load.stop()
    # Swarm has given up the machine's containers, and replaces them when it is back.
    old = set(before.values())
    until(lambda: len(set(example.containers().values()) - old) == len(NODES), 180)
    example.wait_sound()


class TestSwarm(OnEitherEngine):
    pass
