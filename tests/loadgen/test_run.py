"""`python loadgen/run.py` against live emulated nodes."""

import csv
import json
import re
import select
import shutil
import socket
import subprocess
import sys
import threading
from collections import Counter
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest
from PIL import Image

from infida_base.errors import InputError
from infida_loadgen import target
from tests.live import JPEG, ROOT, Cluster, chain, free_base_port, until
from tests.throttle import Throttle


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(
        tmp_path_factory.mktemp("load"), chain(rtts=(80,)), holds={"edge": ["cats/small"]}
    ) as cluster:
        yield cluster


def start(url, *flags):
    command = [
        sys.executable,
        ROOT / "loadgen" / "run.py",
        "--url",
        url,
        "--warmup=0",
        *map(str, flags),
    ]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def report(process):
    out, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    return json.loads(out)


def test_the_report_agrees_with_what_the_nodes_counted(cluster, tmp_path):
    (tmp_path / "a.jpg").write_bytes(JPEG + bytes(1000))
    (tmp_path / "notes.txt").write_text("no image")
    before = cluster.metric("edge", "infida_requests_total")
    files = ["--images", tmp_path, "--csv", tmp_path / "run.csv", "--plot", tmp_path / "run.png"]
    result = report(
        start(cluster.url("cloud"), "--rps=40", "--duration=2", "--processes=2", "--json", *files)
    )
    assert (
        result["scheduled"]
        == result["ok"]
        == cluster.metric("edge", "infida_requests_total") - before
    )
    assert (result["shed"], result["failed"], result["emulated"]) == (0, 0, True)
    assert (result["achieved_rps"], result["payload_bytes"]) == (result["ok"] / 2, len(JPEG) + 1000)
    assert set(result["served_by"]) == {"edge", "cloud"}
    # The repository costs 80 + 10 + 20 ms from the edge.
    cost = result["latency_ms"]["mean"] + 100 - result["accuracy"]
    assert result["ntag"] == pytest.approx(110 - cost, abs=0.05)
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert ([row["second"] for row in rows], sum(int(row["ok"]) for row in rows)) == (
        ["0", "1"],
        result["ok"],
    )
    with Image.open(tmp_path / "run.png") as plot:
        assert len(plot.getcolors(1 << 16)) > 50


def test_a_trace_is_replayed_exactly(cluster, tmp_path):
    (tmp_path / "t.csv").write_text("time,task,entry,count\n0,cats,cloud,9\n0.5,dogs,edge,4\n")
    result = report(start(cluster.url("edge"), "--traffic", tmp_path / "t.csv", "--json"))
    assert (result["scheduled"], result["served_by"]) == (13, {"cloud": 13})


@pytest.mark.slow
def test_a_stall_of_the_generator_shows_as_latency_and_is_owned_up_to(cluster):
    before = cluster.metric("edge", "infida_requests_total")
    process = start(cluster.url("edge"), "--rps=50", "--duration=4", "--task=cats", "--json")
    until(lambda: cluster.metric("edge", "infida_requests_total") > before)
    senders, slot = psutil.Process(process.pid).children(), cluster.status("edge")["slot"]
    for sender in senders:
        sender.suspend()
    until(lambda: cluster.status("edge")["slot"] > slot + 3)
    for sender in senders:
        sender.resume()
    result = report(process)
    assert result["latency_ms"]["p99"] > 700
    assert result["generator_is_bottleneck"]


def test_a_flood_is_really_sent_and_refused_mostly_without_its_images(tmp_path):
    (tmp_path / "a.jpg").write_bytes(JPEG.ljust(50_000, b"\0"))
    network = chain(rtts=(5,), tasks=["cats"], slot_seconds=60)
    network["tasks"][0]["stay_at_site"] = True
    only = {"name": "slow", "accuracy": 50, "memory_mb": 100, "fps": {"edge": 20, "server": 20}}
    cluster = Cluster(tmp_path, network, catalog={"models": {"family": [only]}})
    with cluster, Throttle(cluster.base_port + 9, cluster.port("edge"), 10_000) as link:
        flags = "--rps=300", "--duration=4", "--json", "--images", tmp_path / "a.jpg"
        result = report(start(f"http://127.0.0.1:{cluster.base_port + 9}", *flags))
        assert result["scheduled"] == cluster.metric("edge", "infida_requests_total")
    assert result["failed"] == 0 and result["shed"] > 5 * result["ok"] > 0
    assert link.carried < 0.5 * 50_000 * result["scheduled"]
    assert (result["limit"], result["variants"]) == ("models", {"slow": result["ok"]})
    assert sum(result["refusals"].values()) == result["shed"]
    assert re.search(r"run\.py --url .* --rps \d\d? ", result["next_command"])


def test_a_node_that_knows_no_questions_gets_whole_requests_again():
    seen = Counter()

    class Earlier(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            node = {"name": "a", "url": "", "entry": True}
            tasks = [{"name": "cats", "repository_cost_ms": None}]
            network = {"name": "n", "node": "a", "emulated": True, "alpha": 1}
            self.respond(200, network | {"nodes": [node], "tasks": tasks})

        def do_POST(self):
            has_image = bool(self.rfile.read(int(self.headers["content-length"])))
            seen[has_image] += 1
            self.respond(503 if has_image else 400, {"error": "the node is overloaded"})

        def respond(self, status, content):
            body = json.dumps(content).encode()
            self.wfile.write(
                b"HTTP/1.1 %d X\r\ncontent-length: %d\r\n\r\n%b" % (status, len(body), body)
            )

    with ThreadingHTTPServer(("127.0.0.1", 0), Earlier) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}"
            result = report(start(url, "--rps=50", "--duration=2", "--json"))
        finally:
            server.shutdown()
    assert result["shed"] == result["scheduled"] == seen[True] > 2 * seen[False] > 0


def test_an_address_that_only_a_default_port_suggests_is_never_dialled(tmp_path, monkeypatch):
    cluster = Cluster(tmp_path, chain(rtts=(5,)))
    with closing(cluster), socket.create_server(("127.0.0.1", cluster.port("edge"))) as stranger:
        cluster.start("cloud")
        cluster.wait_ready("cloud")
        monkeypatch.setattr(target, "_ADDRESS_SECONDS", 0.5)
        with pytest.raises(InputError, match=r"no address is known for edge.*--entry edge"):
            target.with_known_entries(target.discover(cluster.url("cloud")))
        cluster.start("edge", f"--port={cluster.base_port + 9}")
        until(lambda: cluster.get("cloud", "/status").json()["nodes"]["edge"]["ready"])
        result = report(start(cluster.url("cloud"), "--rps=20", "--duration=1", "--json"))
        assert result["ok"] == result["scheduled"] > 0
        edge = cluster.get("cloud", "/network").json()["nodes"][0]
        assert edge["url"] == f"http://127.0.0.1:{cluster.base_port + 9}"
        assert not select.select([stranger], [], [], 0)[0]


def test_a_loopback_address_from_another_machine_is_not_ours():
    assert target._from_here("http://127.0.0.1:8001", "https://cloud.example.com") == ""
    assert target._from_here("http://shop:8000", "https://cloud.example.com") == "http://shop:8000"


def test_a_network_that_is_not_there_is_named():
    process = start(f"http://127.0.0.1:{free_base_port()}")
    assert "no node answers at" in process.communicate()[1]
    assert process.returncode == 2


def test_without_the_environment_the_script_names_the_command_that_makes_it(tmp_path):
    (tmp_path / "loadgen").mkdir()
    script = shutil.copy(ROOT / "loadgen" / "run.py", tmp_path / "loadgen")
    result = subprocess.run([sys.executable, "-S", script], capture_output=True, text=True)
    assert (result.returncode, "run 'make setup'" in result.stderr) == (2, True)
