"""infida beside LitServe, mosec, MLServer and a bare ONNX Runtime loop, in one run.

Each peer gets the set-ups that its docs advise (workers, batching) and counts with its best.
"""

import base64
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import httpx
import numpy as np
import onnxruntime

from benchmarks.driving import idle_model_node, real_node, saturate
from benchmarks.peer_servers.detector import open_engine
from infida_loadgen.payloads import default_payload
from infida_models.devices import usable_cores
from infida_models.store import ModelStore
from tests.live import JPEG, ROOT, free_base_port, until

HERE = Path(__file__).parent
CORES = usable_cores()
REAL = "tiny-416p"
ROUNDS = 3
# What to install, its route, and how it wants an image.
PEERS = {
    "litserve": ("litserve==0.2.19", "/predict", lambda text: {"image": text}),
    "mosec": ("mosec==0.9.8", "/inference", None),
    "mlserver": (
        # Its workers do not start on a newer uvloop.
        "mlserver==1.7.1 uvloop<0.22",
        "/v2/models/detector/infer",
        lambda text: {
            "inputs": [{"name": "image", "shape": [1], "datatype": "BYTES", "data": [text]}]
        },
    ),
}
ENGINE_NEEDS = [
    "filelock",
    "numpy",
    "pillow",
    "platformdirs",
    "psutil",
    "pydantic",
    "pyyaml",
    "rich",
]


def interpreter(peer):
    """Each peer has an environment of its own, since their pins conflict."""
    folder, uv = HERE / ".peers" / peer, Path(sys.executable).with_name("uv")
    packages = [*PEERS[peer][0].split(), f"onnxruntime=={onnxruntime.__version__}", *ENGINE_NEEDS]
    for command in (
        ["venv", "--allow-existing", "--python", sys.executable, folder],
        ["pip", "install", "--python", folder, *packages],
    ):
        subprocess.run([uv, "-q", *command], check=True, env=os.environ | {"UV_SYSTEM_CERTS": "1"})
    return folder / "bin" / "python"


@contextlib.contextmanager
def serving(peer, model, workers, batch):
    port = free_base_port()
    settings = {"MODEL": model, "PORT": port, "WORKERS": workers, "BATCH": batch}
    settings |= {"THREADS": CORES // workers, "PYTHONPATH": ROOT / "models"}
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen(
            [interpreter(peer), HERE / "peer_servers" / f"with_{peer}.py"],
            env=os.environ | {name: str(value) for name, value in settings.items()},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=folder,
            start_new_session=True,
        )
        try:
            yield f"http://127.0.0.1:{port}{PEERS[peer][1]}"
        finally:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def throughput(url, model, wrap=None):
    image = JPEG if model == "nothing" else default_payload(emulated=False)
    body = json.dumps(wrap(base64.b64encode(image).decode())).encode() if wrap else image
    kind = "application/json" if wrap else "application/octet-stream"
    wanted = "detections" if model == "nothing" else "person"
    until(lambda: wanted in httpx.post(url, content=body, headers={"content-type": kind}).text)
    connections, seconds = (64, 6) if model == "nothing" else (3 * CORES, 12)
    saturate(url, body, connections, 2, kind)
    time.sleep(1)
    return saturate(url, body, connections, seconds, kind)


def bare_loop():
    """ONNX Runtime with its own defaults on all the cores, and no image to decode."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = CORES
    path = ModelStore().ensure(open_engine(REAL, 1).variant)
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    feed = {session.get_inputs()[0].name: np.random.default_rng(0).random((1, 3, 416, 416), "f")}
    session.run(None, feed)
    began, frames = time.monotonic(), 0
    while time.monotonic() < began + 12:
        session.run(None, feed)
        frames += 1
    return frames / (time.monotonic() - began)


def ours(model):
    with idle_model_node() if model == "nothing" else real_node(REAL) as node:
        return throughput(node.url("cloud") + "/infer", model)


def theirs(model, peer, workers, batch):
    with serving(peer, model, workers, batch) as url:
        return throughput(url, model, PEERS[peer][2])


for model in sys.argv[1:] or ("nothing", REAL):
    rates = {}
    for peer in PEERS:
        batching = [(1, 32)] * (model == "nothing" and peer != "mlserver")
        for workers, batch in [(1, 1), (CORES, 1), *batching]:
            rate = rates[peer, workers, batch] = theirs(model, peer, workers, batch)
            print(f"{model}: {peer}, {workers} workers, batch {batch}: {rate:,.1f} rps", flush=True)
    # The machine's speed drifts, so the closest rivals take turns.
    fastest = max(rates, key=rates.get)
    rivals = {"infida": partial(ours, model), fastest[0]: partial(theirs, model, *fastest)}
    rivals |= {"bare loop": bare_loop} if model == REAL else {}
    rounds = [[run() for run in rivals.values()] for _ in range(ROUNDS)]
    for name, results in zip(rivals, zip(*rounds, strict=True), strict=True):
        each = ", ".join(f"{rate:,.1f}" for rate in results)
        print(f"{model}, in turn: {name} {median(results):,.1f} rps ({each})", flush=True)
