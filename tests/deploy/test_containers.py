"""The root `compose.yaml` on a real engine. The tests share one network."""

import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import yaml
from PIL import Image

from infida_models.storage.store import ModelStore
from tests.cameras.parts import write_video
from tests.deploy.composing import EDGE, PROJECT, all_sound, demo_running, status
from tests.deploy.waiting import until
from tests.live import CATALOG, ROOT, Traffic, chain, infida

pytestmark = [pytest.mark.container, pytest.mark.timeout(1500)]

IMAGE = "infida:local"


def held():
    return httpx.get(f"{EDGE}/allocation").json()["loaded"]


def load(*flags):
    command = [sys.executable, "loadgen/run.py", "--json", *flags]
    return json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)


class TestCompose:
    @pytest.fixture(scope="class")
    @staticmethod
    def containers(engine, compose):
        with demo_running(compose):
            found = engine.containers.list(
                filters={"label": f"com.docker.compose.project={PROJECT}"}
            )
            yield {c.labels["com.docker.compose.service"]: c for c in found}

    def test_the_image_is_small_runs_as_a_user_and_becomes_healthy(
        self, engine, base_image, containers
    ):
        added = engine.images.get(IMAGE).attrs["Size"] - engine.images.get(base_image).attrs["Size"]
        print(f"the image adds {added / 1e6:.0f} MB")
        assert added < 700e6
        edge = containers["station-1"]
        assert edge.exec_run("id -u").output.strip() == b"10001"
        assert edge.ports["8000/tcp"] == [{"HostIp": "127.0.0.1", "HostPort": "8000"}]
        until(lambda: edge.reload() or edge.health == "healthy")

    def test_the_published_port_detects_and_load_from_the_host_moves_models(self, containers):
        assert held() == []
        answer = httpx.post(
            f"{EDGE}/infer", content=ModelStore().sample_photo().read_bytes(), timeout=30
        ).json()
        assert {"bus", "person"} <= {found["label"] for found in answer["detections"]}
        assert answer["path"] == ["station-1", "metro", "isp", "cloud"]
        report = load("--duration=8")
        assert report["ok"] > 0 == report["failed"]
        until(held, what="the edge to load a model")

    def test_a_watcher_beside_a_node_reports_events(self, compose, containers, data, tmp_path):
        tmp_path.chmod(0o755)
        with Image.open(data / "photos/person.jpg") as photo:
            write_video(tmp_path / "gate.mp4", [photo] * 6)
        (tmp_path / "cameras.yaml").write_text("cameras: [{name: gate, source: gate.mp4}]")
        files = "--file=compose.yaml", "--file=compose/cameras.yaml"
        printed = compose(*files, "run", "--rm", "--no-deps", "watch", CAMERAS=str(tmp_path))
        assert re.search(r"gate  00:00.2  person #\d appeared", printed)

    def test_service_goes_on_through_a_restart_and_a_cut_and_both_rejoin(self, engine, containers):
        network = engine.networks.get(f"{PROJECT}_default")
        tasks = [task["name"] for task in httpx.get(f"{EDGE}/network").json()["tasks"]]
        with Traffic(EDGE, tasks, clients=1) as traffic:
            slot = status()["metro"]["slot"]
            containers["metro"].restart()
            traffic.wait_for(12)
            until(all_sound, 120)
            assert status()["metro"]["slot"] >= slot

            network.disconnect(containers["isp"])
            until(lambda: "cannot reach isp" in "".join(status()["metro"]["problems"]))
            traffic.wait_for(12)
            network.connect(containers["isp"], aliases=["isp"])
            until(all_sound, 120)
            traffic.wait_for(12)
        assert set(traffic.statuses) == {200}, traffic.errors

    def test_the_headline_load_is_served_or_refused_and_the_nodes_recover(self, containers):
        def starts():
            return [
                each.reload() or each.attrs["State"]["StartedAt"] for each in containers.values()
            ]

        before, report = starts(), load("--rps=7500")
        print(report)
        assert report["failed"] <= report["scheduled"] / 1000 and report["scheduled"] > 145_000
        assert report["ok"] > 0 and report["limit"] == "models"
        assert report["served_by"].keys() == containers.keys()
        until(lambda: all(node["ready"] for node in status().values()), 30)
        calm = load("--rps=5", "--duration=5")
        assert calm["ok"] == calm["scheduled"] > 0
        assert starts() == before

    def test_down_loses_no_accepted_request_and_needs_no_kill(self, engine, compose, containers):
        with ThreadPoolExecutor(10) as threads:
            endings = [threads.submit(container.wait) for container in containers.values()]
            with Traffic(EDGE, clients=2) as traffic:
                traffic.wait_for(5)
                compose("down")
            assert [ending.result()["StatusCode"] for ending in endings] == [0] * 5
        # Whatever was not answered was turned away at the door.
        refusals = {"ConnectError", "ReadError", "WriteError", "RemoteProtocolError"}
        assert set(traffic.statuses) - refusals == {200, 503}
        assert {error for error in traffic.errors if "try again" in error} == {
            "the node is stopping; try again in a second"
        }


def test_a_container_gets_its_own_key_and_no_other(compose, tmp_path):
    (tmp_path / "keys").mkdir()
    (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(CATALOG))
    (source := tmp_path / "network.yaml").write_text(yaml.safe_dump(chain()))
    for node in "edge", "cloud":
        (tmp_path / f"keys/{node}.key").write_text(infida("keys", "node", source, node).stdout)
    tmp_path.chmod(0o755)
    infida("deploy", "compose", source, f"--image={IMAGE}", "--out", file := tmp_path / "own.yaml")
    compose("build")
    search = "grep -rh infida-node- /network /run/secrets; ls /network"
    try:
        seen = compose(
            "-f", file, "run", "--rm", "--no-deps", "--entrypoint=sh", "edge", "-c", search
        )
    finally:
        compose("-f", file, "down", "--volumes")
    assert re.findall(r"infida-node-\w+\n", seen) == [(tmp_path / "keys/edge.key").read_text()]
    assert "network.yaml" in seen


def test_without_github_compose_serves_detr_and_moves_it_to_the_edge(compose, tmp_path):
    nowhere = {"extra_hosts": ["github.com:127.0.0.1"]}
    services = dict.fromkeys(compose("config", "--services").split(), nowhere)
    (override := tmp_path / "no-github.json").write_text(json.dumps({"services": services}))
    compose("down", "--volumes")
    try:
        compose("--file=compose.yaml", f"--file={override}", "up", "--detach")
        until(all_sound, 400, "every node to be ready")
        photo = ModelStore().sample_photo().read_bytes()
        answer = httpx.post(f"{EDGE}/infer", content=photo, timeout=30).json()
        assert answer["variant"] == "detr-320p"
        assert {"bus", "person"} <= {found["label"] for found in answer["detections"]}
        with Traffic(EDGE, clients=1, image=photo) as traffic:
            until(lambda: traffic.served_by["station-1"], 120, "the edge to answer")
        until(lambda: "so the demo runs DETR" in compose("logs", "cloud"))
    finally:
        print(compose("logs", "--tail=30"))
        compose("down", "--volumes")
