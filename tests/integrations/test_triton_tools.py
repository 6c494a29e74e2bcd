import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tritonclient.http

from tests.live import JPEG, ROOT, Cluster, chain


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    network = chain(rtts=(1,), tasks=("objects",))
    with Cluster(tmp_path_factory.mktemp("triton"), network) as cluster:
        yield cluster


def test_the_configuration_agrees_with_the_metadata(cluster):
    with tritonclient.http.InferenceServerClient(f"127.0.0.1:{cluster.port('edge')}") as client:
        config, metadata = (
            client.get_model_config("objects", "1"),
            client.get_model_metadata("objects"),
        )
    assert (config["name"], config["max_batch_size"]) == ("objects", 0)
    for key in ("input", "output"):
        shapes = {tensor["name"]: tensor["shape"] for tensor in metadata[f"{key}s"]}
        assert {tensor["name"]: tensor["dims"] for tensor in config[key]} == shapes
    assert cluster.get("edge", "/v2/models/birds/config").status_code == 404


@pytest.mark.slow
def test_the_real_perf_analyzer_runs_as_the_docs_say(cluster, tmp_path, infida_home):
    if not shutil.which("apt-get"):
        pytest.skip("perf_analyzer's set-up needs Debian")
    if not (program := infida_home / "perf_analyzer/path/perf_analyzer").exists():
        script = Path(__file__).with_name("perf_analyzer.sh")
        subprocess.run(["bash", script, program.parents[1], sys.executable], check=True)
    section = (ROOT / "docs/clients.md").read_text().partition("### perf_analyzer")[2]
    commands = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    (tmp_path / "photo.jpg").write_bytes(JPEG)
    result = subprocess.run(
        ["bash", "-ec", commands.replace(":8000", f":{cluster.port('edge')}")],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{program.parent}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    rates = re.findall(r"Concurrency: \d, throughput: ([\d.]+) infer/sec", result.stdout)
    assert len(rates) == 2 and all(map(float, rates))
    assert cluster.metric("edge", "infida_requests_total") > 0
