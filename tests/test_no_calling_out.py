"""infida connects only to what the user named."""

import os
import socket
import subprocess
import sys

import httpx
import pytest

from infida_loadgen.payloads import default_payload
from infida_models.storage.store import ModelStore
from tests.live import Cluster, infida, real_pair, until

# Prints the variable as it is when ONNX Runtime is first imported, and stops before the import.
AT_IMPORT = """
import os, sys

def stop(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)

sys.addaudithook(stop)
import {}
"""


@pytest.mark.parametrize(
    ("module", "given", "seen"),
    [
        ("infida_models.runtime.sessions", None, "1"),
        ("infida_models.quantization.int8", None, "1"),
        ("infida.node.execution.onnx_runtime", "", "1"),
        ("infida_models.runtime.sessions", "0", "0"),
    ],
)
def test_telemetry_is_off_before_the_import_unless_the_user_chose(module, given, seen):
    env = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    env |= {} if given is None else {"ORT_DISABLE_TELEMETRY": given}
    command = [sys.executable, "-c", AT_IMPORT.format(module)]
    assert subprocess.check_output(command, env=env, text=True).strip() == seen


@pytest.mark.slow
def test_real_nodes_and_commands_call_no_proxy_and_write_no_device_id(tmp_path, built_in):
    ModelStore().ensure(built_in["tiny-288p"])
    photo = default_payload(emulated=False)
    (home := tmp_path / "home").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        names = ("http_proxy", "https_proxy", "all_proxy")
        env = {spelling: url for name in names for spelling in (name, name.upper())}
        env |= {"ORT_DISABLE_TELEMETRY": "", "HOME": str(home), "XDG_CACHE_HOME": str(home)}
        env |= {"no_proxy": "", "NO_PROXY": ""}
        with Cluster(tmp_path, real_pair(["tiny-288p"]), env=env) as cluster:
            assert cluster.infer("edge", photo).json()["detections"]
            measured = infida("models", "profile", "--variant=tiny-288p", "--threads=1", env=env)
            assert measured.returncode == 0, measured.stderr
            for process in cluster.processes.values():
                process.terminate()
                until(lambda p=process: p.poll() is not None)
        with pytest.raises(BlockingIOError):
            listener.accept()
        assert [path for path in home.rglob("*") if path.is_file()] == []

        # The listener does see a client that uses it.
        with pytest.raises(httpx.ReadTimeout):
            httpx.get("http://127.0.0.1:1/", proxy=url, timeout=0.1)
        listener.accept()[0].close()
