import pytest

from infida.node.execution.watchdog import EXIT_SECONDS
from tests.live import Cluster, sites, until
from tests.models.toys import plain
from tests.node.execution.test_decoding_queue import own_network

# Python runs this at the start of the node's process.
BLOCKING = """
import os, pathlib, time
from infida_models.runtime.engine import Engine

def run(*arguments, run=Engine.run, **options):
    while pathlib.Path(os.environ["BLOCK"]).exists():
        time.sleep(0.05)
    return run(*arguments, **options)

Engine.run = run
"""


@pytest.mark.slow
def test_a_real_device_that_hangs_is_gone_around_and_its_node_exits(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(BLOCKING)
    block, (network, catalog) = tmp_path / "block", own_network(tmp_path)
    cpu = {"device": "cpu"}
    nodes = {"shop": cpu | {"memory_mb": 0}, "east": cpu, "west": cpu}
    layout = sites(nodes, [("shop", "east", 1), ("shop", "west", 1)])
    network |= {"nodes": layout["nodes"], "links": layout["links"]}
    network["tasks"][0]["repository"] = ["east", "west"]
    cluster = Cluster(tmp_path, network, catalog=catalog)
    cluster.start("east", env={"PYTHONPATH": str(tmp_path), "BLOCK": str(block)})

    def served_by():
        return cluster.infer("shop", plain("red"), timeout_ms=3000).json().get("node")

    with cluster:
        for lasts in (False, True):
            until(lambda: served_by() == "east")
            block.touch()
            assert [served_by() for _ in range(40)].count("west") >= 38
            until(lambda: cluster.get("east", "/healthz").status_code == 503)
            if not lasts:
                block.unlink()
        assert cluster.processes["east"].wait(EXIT_SECONDS + 30) == 1


# As after a fatal error of CUDA.
FAILING = """
import os, pathlib, onnxruntime

def failing(method):
    def call(*arguments, **options):
        if pathlib.Path(os.environ["BREAK"]).exists():
            raise RuntimeError("CUDA failure 719")
        return method(*arguments, **options)
    return call

session = onnxruntime.InferenceSession
session.__init__, session.run = failing(session.__init__), failing(session.run)
"""


@pytest.mark.slow
def test_a_real_device_that_fails_every_run_says_so_and_its_node_exits(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(FAILING)
    broken, (network, catalog) = tmp_path / "broken", own_network(tmp_path)
    network |= {"nodes": network["nodes"][1:], "links": []}
    variables = {"PYTHONPATH": str(tmp_path), "BREAK": str(broken)}
    with Cluster(tmp_path, network, catalog=catalog, env=variables) as cluster:
        for lasts in (False, True):
            until(lambda: cluster.infer("cloud", plain("red")).is_success)
            assert cluster.get("cloud", "/healthz").is_success
            broken.touch()
            assert cluster.infer("cloud", plain("red")).status_code == 503
            until(lambda: "fails every run" in cluster.get("cloud", "/healthz").text)
            if not lasts:
                broken.unlink()
                until(lambda: cluster.get("cloud", "/healthz").is_success)
        assert cluster.processes["cloud"].wait(EXIT_SECONDS + 30) == 1
