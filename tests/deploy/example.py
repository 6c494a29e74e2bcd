"""The example of docs/clusters.md, and what must hold for it on either engine."""

import re
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import httpx
import yaml

from infida import Client, InfidaError
from tests import weights
from tests.deploy.engines.namespaces import ADDRESS
from tests.deploy.waiting import until
from tests.live import ROOT, infida

IMAGE = "infida-test"
PAGE = (ROOT / "docs/clusters.md").read_text()
NODES = ["shop-a", "shop-b", "east-1", "east-2", "west"]


def commands(heading):
    """The `sh` blocks under that heading."""
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


def network_text():
    return re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1]


class Example:
    """The user's folder. An engine adds `url`, `containers`, `delete` and `log`."""

    heading: str

    def __init__(self, folder, cluster):
        self.cluster = cluster
        self.folder, self.source = folder, folder / "sites.yaml"
        self.env = {"IMAGE": IMAGE, "MACHINE": "machine", "HOME": str(folder)} | cluster.env
        self.env["ORT_DISABLE_TELEMETRY"] = "1"
        self.env["PATH"] = f"{Path(sys.executable).parent}:{self.env['PATH']}"
        self.setting_up, self.applying, self.upgrading = commands(self.heading)
        text = network_text().replace("device: cuda", "device: cpu")
        self.source.write_text(text.replace("192.168.1.20", ADDRESS))
        # With no model of its own, this shop sends the cloud all that it gets.
        self.change(nodes={"shop-b": {"memory_mb": 0}})
        # Building and measuring the other variants would take minutes.
        self.change(tasks={task: {"variants": ["tiny-288p"]} for task in ("objects", "people")})
        self.run(*commands("Images and keys"))

    def run(self, script):
        command = ["bash", "-eo", "pipefail", "-c", script]
        result = subprocess.run(
            command, cwd=self.folder, env=self.env, capture_output=True, text=True, timeout=600
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout + result.stderr

    def change(self, **sections):
        """Sets keys of the named nodes or tasks in the file. None removes a node."""
        network = yaml.safe_load(self.source.read_text())
        for section, changes in sections.items():
            gone = {name for name, keys in changes.items() if keys is None}
            kept = [entry for entry in network[section] if entry["name"] not in gone]
            network[section] = [entry | changes.get(entry["name"], {}) for entry in kept]
            network["links"] = [link for link in network["links"] if not gone & {*link["between"]}]
        self.source.write_text(yaml.safe_dump(network, sort_keys=False))

    def apply(self):
        return self.run(self.applying)

    def upgrade(self, *nodes):
        """The page's upgrade, for some of its nodes."""
        listed = re.search(r"for node in (.*); do", self.upgrading)[1]
        chosen = [node for node in listed.split() if node.startswith(nodes)]
        self.run(self.upgrading.replace(listed, " ".join(chosen)))
        self.applying = self.applying.replace("$IMAGE:1", "$IMAGE:2")

    def images(self):
        return {node: image for node, (_, image) in self.containers().items()}

    def key(self, name):
        return (self.folder / "keys" / f"{name}.key").read_text().strip()

    def rotate_key(self, node):
        key = self.run(f"infida keys node sites.yaml {node} 2>/dev/null")
        self.apply()
        (self.folder / "keys" / f"{node}.key").write_text(key)

    def get(self, node, path):
        headers = {"x-api-key": self.key("operator")}
        return httpx.get(self.url(node) + path, headers=headers, trust_env=False).json()

    def wait_sound(self, seconds=180):
        """Until shop-b is ready, and has all nodes above it, with its own file."""

        def sound():
            own = self.get("shop-b", "/status")["nodes"]["shop-b"]
            return own["ready"] and not own["problems"] and all(p["up"] for p in own["upstream"])

        until(sound, seconds, "shop-b to reach the cloud")

    def load(self, node, retries=0):
        return Load(self.url(node), self.key("tills"), retries)


class Load:
    """A client that sends a photo again and again. No request may fail in the `with` block."""

    def __init__(self, url, key, retries=0, connects_anew=False):
        self.served_by, self._failures = Counter(), []
        self._client = lambda: Client(url, api_key=key, retries=retries)
        self._connects_anew = connects_anew
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._send)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        self._stop.set()
        self._thread.join()
        assert self._failures == []

    def wait_for(self, *nodes, task="objects"):
        """Until each of the nodes has given another answer."""
        for node, before in [(node, self.served_by[node, task]) for node in nodes]:
            until(lambda n=node, b=before: self.served_by[n, task] > b, 180, f"{node} to answer")

    def _send(self):
        while not self._stop.is_set():
            with self._client() as client:
                while self._round(client) and not self._connects_anew:
                    pass

    def _round(self, client):
        for task in ("objects", "people"):
            try:
                self.served_by[client.infer(weights.STREET, task=task).node, task] += 1
            except InfidaError as error:
                self._failures.append(f"{error.status}: {error}")
            # The pause leaves the cores to the containers that start.
            self._stop.wait(0.15)
        return not self._stop.is_set()


class OnEitherEngine:
    """These share one deployment, and each leaves it working."""

    def test_a_client_with_a_key_gets_a_real_detection(self, example):
        # A replica counts as up while it still loads its model, and until then west answers.
        with example.load("shop-b") as load:
            load.wait_for("east-1", "east-2")
        with Client(example.url("shop-b"), api_key=example.key("tills")) as client:
            answer = client.infer(weights.STREET)
        assert {"bus", "person"} <= {found.label for found in answer.detections}
        assert answer.node in ("east-1", "east-2")
        assert httpx.post(f"{example.url('shop-b')}/infer", trust_env=False).status_code == 401

    def test_a_replica_is_deleted_under_load_and_comes_back(self, example):
        before = example.containers()
        with example.load("shop-b") as load:
            load.wait_for("east-1", "east-2")
            example.delete("east-1")
            load.wait_for("east-2")
            until(lambda: example.containers().get("east-1") not in (None, before["east-1"]), 120)
            load.wait_for("east-1")

    def test_a_changed_network_is_taken_up_with_no_restart(self, example):
        before = example.containers()
        with example.load("shop-b") as load:
            example.change(tasks={"people": {"repository": "west"}})
            key = infida("keys", "client", example.source, "doors").stdout.strip()
            example.apply()
            load.wait_for("west", task="people")
            example.wait_sound()
            with Load(example.url("shop-b"), key) as added:
                added.wait_for("east-1")
            example.change(tasks={"people": {"repository": ["east", "west"]}})
            example.apply()
            load.wait_for("east-1", "east-2", task="people")
        assert example.containers() == before

    def test_a_rolling_upgrade_with_a_new_key_loses_no_request(self, example):
        example.wait_sound()
        with example.load("shop-b", retries=10) as load:
            example.rotate_key("shop-b")
            example.upgrade("shop")
            load.wait_for("east-1")
        with example.load("shop-b") as load:
            example.upgrade("west", "east")
            load.wait_for("east-1", "east-2")
        upgraded = dict.fromkeys(NODES, f"{IMAGE}:2")
        until(lambda: example.images() == upgraded, what="every node to run the new image")

    def test_other_threads_restart_a_node_and_removed_ones_stop(self, example):
        before = example.containers()
        changes = {"shop-a": None, "east": {"replicas": 1, "disk_mb": 500}, "west": {"threads": 1}}
        # Without its url, shop-b would move to the port of the shop that is removed.
        changes["shop-b"] = example.fixed_port
        with example.load("shop-b") as load:
            example.change(nodes=changes)
            example.run("infida keys retire sites.yaml shop-b")
            example.apply()
            until(lambda: example.containers().keys() == {"shop-b", "east-1", "west"}, 120)
            until(lambda: example.containers().get("west") not in (None, before["west"]), 120)
            until(lambda: "1 thread" in example.log("west"), 120, "west to start with one thread")
            example.wait_sound()
            load.wait_for("east-1")
        assert example.containers()["east-1"] == before["east-1"]
