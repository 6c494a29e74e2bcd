"""Traces, metrics, logs and the OpenAPI description, on three emulated nodes."""

import json
import re
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from infida.api.tracing import context_lines
from tests.live import ROOT, Cluster, chain, infida, until

TRACE, PARENT = "ab" * 16, "cd" * 8


@pytest.fixture(scope="module")
def collector():
    class Collector(BaseHTTPRequestHandler):
        def do_POST(self):
            export = ExportTraceServiceRequest.FromString(
                self.rfile.read(int(self.headers["content-length"]))
            )
            server.spans += [
                x for r in export.resource_spans for s in r.scope_spans for x in s.spans
            ]
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Collector) as server:
        server.spans = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, collector):
    env = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{collector.server_port}",
        "OTEL_BSP_SCHEDULE_DELAY": "100",
    }
    folder, holds = tmp_path_factory.mktemp("operations"), {"edge": ["dogs/small"]}
    with Cluster(folder, chain(), "--log-format=json", holds=holds, env=env) as cluster:
        assert [cluster.served_by("edge", task=task) for task in ("cats", "dogs")] == [
            "cloud",
            "edge",
        ]
        yield cluster


def test_one_request_through_three_nodes_gives_one_trace(cluster, collector):
    cluster.infer("edge", task="cats", headers={"traceparent": f"00-{TRACE}-{PARENT}-01"})

    def spans():
        return [span for span in collector.spans if span.trace_id.hex() == TRACE]

    until(lambda: len(spans()) == 3)
    children, parent, nodes = {span.parent_span_id.hex(): span for span in spans()}, PARENT, []
    while span := children.get(parent):
        nodes += [a.value.string_value for a in span.attributes if a.key == "infida.node"]
        parent = span.span_id.hex()
    assert nodes == ["edge", "middle", "cloud"]


def test_only_a_valid_trace_context_is_passed_on():
    parent = f"00-{TRACE}-{PARENT}-01".encode()
    headers = {b"traceparent": parent, b"tracestate": b"a=b"}
    assert context_lines(headers) == b"traceparent: %b\r\ntracestate: a=b\r\n" % parent
    assert context_lines(headers | {b"traceparent": parent + b"\r\nx: y"}) == b""


def test_promtool_accepts_the_metrics(cluster):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    text = cluster.get("edge", "/metrics").text
    result = subprocess.run(
        ["promtool", "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")


def test_every_metric_that_grafana_queries_exists(cluster):
    dashboard = json.loads((ROOT / "compose" / "monitoring" / "dashboard.json").read_text())
    queries = " ".join(t["expr"] for panel in dashboard["panels"] for t in panel["targets"])
    exposed = set(re.findall(r"^infida_\w+", cluster.get("edge", "/metrics").text, re.MULTILINE))
    queried = set(re.findall(r"infida_\w+", queries))
    assert queried and queried <= exposed


def test_each_load_and_eviction_has_one_log_line_with_its_reason(cluster):
    def events():
        lines = map(json.loads, cluster.log("middle").splitlines())
        return [line for line in lines if "event" in line]

    for holds in (["dogs/small"], []):
        cluster.hold({"edge": ["dogs/small"], "middle": holds})
        cluster.wait_held()
    until(lambda: len(events()) == 2)
    assert [(e["event"], e["node"], e["task"]) for e in events()] == [
        ("load", "middle", "dogs"),
        ("evict", "middle", "dogs"),
    ]
    assert "Scripted chose it in slot" in events()[0]["reason"]
    assert events()[1]["reason"].endswith("with no requests for the task here")


def test_status_shows_every_node(cluster):
    lines = infida("status", "--url", cluster.url("middle")).stdout.splitlines()
    assert lines[0] == "3 nodes: 3 ok"
    lines = lines[[line[:4] for line in lines].index("Node") :]
    assert [line.split()[:2] for line in lines[2:5]] == [[name, "ok"] for name in cluster.names]
    assert "100 of 100" in lines[2] and "small: dogs" in lines[2]
    assert "emulated" in lines[-1]


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(cluster, tmp_path):
    checks = "not_a_server_error,response_schema_conformance"
    command = [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        f"{cluster.url('edge')}/openapi.json",
    ]
    command += [
        f"--checks={checks}",
        "--max-examples=40",
        "--seed=1",
        "--suppress-health-check=all",
    ]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stdout[-4000:]
