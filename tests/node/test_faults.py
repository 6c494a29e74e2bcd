import contextlib
import json
import random
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import psutil
import pytest

from infida.node.node import DRAIN_SECONDS
from infida.node.peers.wire import ADVERT, Advert
from infida.node.tuning import THROTTLED_RETRY_SECONDS
from tests.live import CATALOG, JPEG, Cluster, Traffic, chain, until
from tests.proxy import proxy
from tests.virtual import Net

IN_FLIGHT = "infida_requests_in_flight"
ABANDONED = 'infida_requests_total{node="edge",outcome="abandoned"'


def path(cluster, **parameters):
    return cluster.infer("edge", **parameters).json().get("path")


def slow_catalog(fps):
    return {
        "models": {
            "family": [CATALOG["models"]["family"][0] | {"fps": {"edge": fps, "server": fps}}]
        }
    }


def test_requests_go_around_a_dead_or_frozen_node_and_back_again(tmp_path):
    with (
        Cluster(tmp_path, chain(rtts=(5, 5)), holds={}) as cluster,
        Traffic(cluster.url("edge")) as traffic,
    ):
        for breaks, mends in ((cluster.kill, cluster.start), (cluster.freeze, cluster.thaw)):
            breaks("middle")
            until(lambda: path(cluster) == ["edge", "cloud"])
            assert not cluster.get("edge", "/status").json()["nodes"]["middle"]["reachable"]
            mends("middle")
            until(lambda: path(cluster) == ["edge", "middle", "cloud"])
    assert set(traffic.statuses) == {200}, traffic.errors


def test_requests_go_around_a_node_that_has_lost_its_own_way_up(tmp_path):
    network = chain(rtts=(5, 5))
    cluster = Cluster(tmp_path, network, holds={})
    network["nodes"][2]["url"] = f"http://127.0.0.1:{cluster.base_port + 9}"
    (tmp_path / "astray.yaml").write_text(json.dumps(network))
    cluster.start("middle", source=tmp_path / "astray.yaml")
    cluster.start("edge")
    cluster.start("cloud")
    with contextlib.closing(cluster):
        until(lambda: cluster.status("edge")["upstream"][0]["up"])
        until(lambda: path(cluster) == ["edge", "cloud"])


def test_a_node_that_is_cut_off_serves_with_its_own_models_and_keeps_its_slots(tmp_path):
    with Net(tmp_path, chain(rtts=(5,), memory_mb=100), "infida") as net:
        assert net.send("edge", 10, 20).served_by == {"cloud": 20}
        net.fault(cut=("edge", "cloud"))
        slot = net.status("edge")["slot"]
        net.send("edge", 10, 100)
        assert net.status("edge")["slot"] > slot + 20 and net.status("edge")["problems"]
        held = net.until(lambda: net.loaded("edge"))
        assert net.served_by("edge", task=held.pop().split("/")[0]) == "edge"
        assert net.get("edge", "/readyz").is_success


def test_a_node_that_is_cut_off_and_holds_nothing_stays_ready_to_load_a_model(tmp_path):
    with Net(tmp_path, chain(rtts=(5,), memory_mb=100, slot_seconds=600)) as net:
        net.fault(kill="cloud")
        net.run(20)
        assert not net.loaded("edge") and net.get("edge", "/readyz").is_success
        assert net.served_by("edge", task="cats") == "edge"


def test_a_task_that_no_reachable_node_has_gets_503(tmp_path):
    with Cluster(tmp_path, chain(rtts=(5,)), holds={}) as cluster:
        cluster.kill("cloud")
        response = cluster.infer("edge")
        assert (response.status_code, response.headers["retry-after"]) == (503, "1")
        until(lambda: cluster.get("edge", "/readyz").status_code == 503)
        assert cluster.get("edge", "/healthz").is_success


@pytest.mark.parametrize("image", [JPEG, JPEG + bytes(100_000)], ids=["express", "streamed"])
class TestSlowRequests:
    @pytest.fixture(scope="class")
    @staticmethod
    def cluster(tmp_path_factory):
        folder = tmp_path_factory.mktemp("slow")
        with Cluster(folder, chain(rtts=(5,)), catalog=slow_catalog(1 / 50), holds={}) as cluster:
            yield cluster

    def test_the_deadline_travels_with_the_request(self, cluster, image):
        until(lambda: cluster.get("edge", "/readyz").is_success)
        with ThreadPoolExecutor() as clients:
            response = clients.submit(cluster.infer, "edge", image, timeout_ms=1500)
            until(lambda: cluster.metric("cloud", IN_FLIGHT))
            # Frozen, the edge cannot hang up; only the deadline can free the cloud.
            cluster.freeze("edge")
            until(lambda: not cluster.metric("cloud", IN_FLIGHT), 8)
            cluster.thaw("edge")
            assert response.result().status_code == 504

    def test_a_request_whose_client_has_gone_is_dropped_on_every_hop(self, cluster, image):
        before = cluster.metric("edge", ABANDONED)
        until(lambda: cluster.get("edge", "/readyz").is_success)
        with socket.create_connection(("127.0.0.1", cluster.port("edge"))) as client:
            head = b"POST /infer?timeout_ms=60000 HTTP/1.1\r\ncontent-length: %d\r\n\r\n"
            client.sendall(head % len(image) + image)
            until(lambda: cluster.metric("cloud", IN_FLIGHT))
        until(lambda: not cluster.metric("cloud", IN_FLIGHT), 20)
        assert cluster.metric("edge", ABANDONED) == before + 1


def test_a_full_queue_sheds_with_retry_after(tmp_path):
    network = chain(rtts=(5,))
    with Cluster(
        tmp_path, network, catalog=slow_catalog(2), holds={"edge": ["cats/small"]}
    ) as cluster:
        cluster.kill("cloud")
        with ThreadPoolExecutor(12) as clients:
            responses = list(clients.map(lambda _: cluster.infer("edge"), range(12)))
        assert {r.status_code for r in responses} == {200, 503}
        assert all(r.headers["retry-after"] == "1" for r in responses if r.status_code == 503)


def test_a_full_node_forwards_to_a_next_hop_whose_offers_it_has_yet_to_hear(tmp_path):
    def without_offers(request, body):
        if not request.path.startswith("/peer/advert"):
            return body
        return (
            json.dumps(json.loads(body) | {"offers": {}}, separators=",:").encode().ljust(len(body))
        )

    network, holds = chain(rtts=(5,), tasks=("cats",)), {"edge": ["cats/small"]}
    cluster = Cluster(tmp_path, network, catalog=slow_catalog(2), holds=holds)
    with proxy(cluster.port("cloud"), cluster.base_port + 9, without_offers):
        cluster.start("cloud", f"--port={cluster.base_port + 9}")
        with cluster, ThreadPoolExecutor(8) as clients:
            until(lambda: cluster.status("edge")["upstream"][0]["up"])
            assert set(clients.map(lambda _: cluster.served_by("edge"), range(8))) == {
                "edge",
                "cloud",
            }


def test_a_next_hop_whose_answer_makes_no_sense_is_gone_around(tmp_path):
    answers = [b"<html>", b"[1]", b"7", b'{"timing_ms": {}}']

    def garble(request, body):
        return answers.pop().ljust(len(body)) if request.path.startswith("/peer/infer") else body

    cluster = Cluster(tmp_path, chain(rtts=(5, 5)), holds={})
    with proxy(cluster.port("middle"), cluster.base_port + 9, garble):
        cluster.start("middle", f"--port={cluster.base_port + 9}")
        with cluster:
            assert [path(cluster) for _ in range(4)] == [["edge", "cloud"]] * 4
    assert answers == []


def test_after_a_refusal_a_surge_is_shed_at_the_entry_until_the_path_recovers(tmp_path):
    refusing, forwarded = threading.Event(), []

    class Cloud(BaseHTTPRequestHandler):
        """It sends no adverts, so only its refusals can tell the edge anything."""

        def do_GET(self):
            self.answer(200, ADVERT.dump_json(Advert("v", True, "", False, 0, {})), pause=0.5)

        def do_POST(self):
            forwarded.append(self.rfile.read(int(self.headers["content-length"])))
            answer = {"task": "cats", "variant": "small", "accuracy": 50, "node": "cloud"}
            content = (
                {"error": "busy"} if refusing.is_set() else answer | {"timing_ms": {"total": 1}}
            )
            self.answer(503 if refusing.is_set() else 200, json.dumps(content).encode())

        def answer(self, status, body, pause=0):
            time.sleep(pause)
            with contextlib.suppress(OSError):
                self.send_response(status)
                self.send_header("content-length", len(body))
                self.end_headers()
                self.wfile.write(body)

    cluster = Cluster(tmp_path, chain(rtts=(1,)), holds={})
    with ThreadingHTTPServer(("127.0.0.1", cluster.port("cloud")), Cloud) as cloud:
        threading.Thread(target=cloud.serve_forever, daemon=True).start()
        cluster.start("edge")
        with contextlib.closing(cluster), contextlib.ExitStack() as cleanup:
            cleanup.callback(cloud.shutdown)
            until(lambda: cluster.served_by("edge") == "cloud")
            # The first advert makes the edge forget all earlier refusals.
            until(lambda: cluster.status("edge")["upstream"][0]["up"])
            refusing.set()
            forwarded.clear()
            began = time.monotonic()
            assert {cluster.infer("edge").status_code for _ in range(200)} == {503}
            assert len(forwarded) <= 10 + (time.monotonic() - began) / THROTTLED_RETRY_SECONDS
            refusing.clear()
            until(lambda: cluster.served_by("edge") == "cloud")
            assert {cluster.served_by("edge") for _ in range(30)} == {"cloud"}


def test_sigterm_to_every_node_at_once_loses_no_accepted_request(tmp_path):
    with (
        Cluster(tmp_path, chain(), catalog=slow_catalog(1 / 3), holds={}) as cluster,
        ThreadPoolExecutor() as clients,
    ):
        accepted = [clients.submit(cluster.infer, "edge") for _ in range(3)]
        until(lambda: cluster.metric("edge", IN_FLIGHT) == 3)
        for process in cluster.processes.values():
            process.send_signal(signal.SIGTERM)
        until(lambda: cluster.get("edge", "/readyz").status_code == 503)
        assert "stopping" in cluster.infer("edge").json()["error"]
        assert [request.result().status_code for request in accepted] == [200] * 3
        assert [process.wait(15) for process in cluster.processes.values()] == [0] * 3


@pytest.mark.slow
def test_a_request_that_outlasts_the_drain_by_a_little_is_still_answered(tmp_path):
    catalog = slow_catalog(1 / (DRAIN_SECONDS + 0.8))
    with (
        Cluster(tmp_path, chain(rtts=(5,)), catalog=catalog, holds={}) as cluster,
        ThreadPoolExecutor() as clients,
    ):
        accepted = clients.submit(cluster.infer, "cloud")
        until(lambda: cluster.metric("cloud", IN_FLIGHT))
        cluster.processes["cloud"].send_signal(signal.SIGTERM)
        assert accepted.result().status_code == 200


@pytest.mark.slow
def test_the_images_of_refused_requests_are_freed_at_once(tmp_path):
    network = chain(rtts=(5,))
    # With a measured rate, a busy host would make the link refuse these images first.
    network["links"][0]["mbit_s"] = 1e6
    with Cluster(tmp_path, network, catalog=slow_catalog(1 / 50), holds={}) as cluster:
        edge, image = psutil.Process(cluster.processes["edge"].pid), JPEG + bytes(40 << 20)

        def refuse(status, **parameters):
            before = edge.memory_info().rss
            for _ in range(3):
                assert cluster.infer("edge", image, **parameters).status_code == status
            until(lambda: edge.memory_info().rss < before + 2 * len(image), 3, f"{status} to free")

        refuse(404, task="unknown")
        refuse(422, min_accuracy=99)
        refuse(504, timeout_ms=1000)
        cluster.kill("cloud")
        refuse(503)


@contextlib.contextmanager
def lossy_link(port, to_port, seed):
    """Loses a third of the answers to control messages, at once or by silence."""
    rng, lost, closing = random.Random(seed), [], threading.Event()

    def tamper(request, body):
        if not request.path.startswith(("/peer/probes", "/peer/advert")) or rng.random() > 1 / 3:
            return body
        lost.append(request.path)
        closing.wait(rng.choice([0, 5]))
        return None

    with proxy(port, to_port, tamper):
        yield lost
        closing.set()


@pytest.mark.slow
def test_under_chaos_every_request_gets_one_answer_and_no_budget_is_passed(tmp_path):
    rng = random.Random(7)
    tasks = ("cats", "dogs", "birds")
    cluster = Cluster(tmp_path, chain(rtts=(5, 40), tasks=tasks, memory_mb=300))
    hidden_port = cluster.base_port + 9
    flags = {"middle": [f"--port={hidden_port}"], "cloud": []}
    readings = []

    def read_budgets():
        for name in cluster.names:
            with contextlib.suppress(httpx.TransportError):
                allocation = cluster.get(name, "/allocation", timeout=0.3).json()
                readings.append((allocation["used_mb"], allocation["budget_mb"]))

    with lossy_link(cluster.port("middle"), hidden_port, seed=7) as lost:
        cluster.start("middle", *flags["middle"])
        with cluster:
            with Traffic(cluster.url("edge"), tasks, clients=6) as traffic:
                faults = [(fault, node) for fault in ("kill", "freeze") for node in flags]
                for fault, victim in rng.sample(faults, len(faults)):
                    getattr(cluster, fault)(victim)
                    end = cluster.status("edge")["slot"] + rng.randint(3, 12)
                    until(lambda end=end: read_budgets() or cluster.status("edge")["slot"] > end)
                    cluster.start(victim, *flags[victim]) if fault == "kill" else cluster.thaw(
                        victim
                    )
                    cluster.wait_ready(victim)
                    traffic.wait_for(30)
            assert cluster.metric("edge", "infida_requests_total") == traffic.statuses.total()
            assert cluster.metric("edge", IN_FLIGHT) == 0
            until(lambda: all(cluster.infer("edge", task=task).is_success for task in tasks))
    assert traffic.statuses[200] > 0.9 * traffic.statuses.total(), traffic.statuses
    assert set(traffic.statuses) <= {200, 503, 504}, traffic.errors
    assert "/peer/probes" in lost
    assert any(budget and used == budget for used, budget in readings)
    assert all(budget is None or used <= budget for used, budget in readings)
