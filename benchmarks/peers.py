"""infida beside LitServe, mosec, MLServer and a bare ONNX Runtime loop, in one run.

Each peer gets the set-ups that its docs advise (workers, batching) and counts with its best.
With `+opencv` the image is a 720p frame, and the peers prepare it as their users would.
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
from pathlib import Path
from statistics import mean

import httpx
import numpy as np
import onnxruntime

from benchmarks.driving import (
    camera_image,
    idle_model_node,
    in_turn,
    own_environment,
    ratio,
    real_node,
    saturate,
)
from benchmarks.peer_servers.detector import open_engine
from infida_models.runtime.devices import usable_cores
from infida_models.storage.store import ModelStore
from tests.live import JPEG, ROOT, free_base_port, until

HERE = Path(__file__).parent
CORES = usable_cores()
REAL = "tiny-416p"
TURN_SECONDS = 3
# With the real model the rivals are close, and it takes many rounds to tell them apart.
ROUNDS = {"nothing": 4, REAL: 8, f"{REAL}+opencv": 8, f"{REAL}-int8+opencv": 8}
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
    "opencv-python-headless<5",
    "pillow",
    "platformdirs",
    "psutil",
    "pydantic",
    "pyyaml",
    "rich",
    "simplejpeg",
]


def interpreter(peer):
    """Each peer has an environment of its own, since their pins conflict."""
    packages = [*PEERS[peer][0].split(), f"onnxruntime=={onnxruntime.__version__}", *ENGINE_NEEDS]
    return own_environment(peer, *packages)


@contextlib.contextmanager
def serving(peer, model, workers, batch):
    port = free_base_port()
    settings = {"MODEL": model, "PORT": port, "WORKERS": workers, "BATCH": batch}
    settings |= {"THREADS": CORES // workers, "PYTHONPATH": f"{ROOT}/models:{ROOT}/services"}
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


def turn_at(url, model, wrap=None):
    """Once the server is up and warm: a function that measures it for one turn."""
    image = JPEG if model == "nothing" else camera_image("720p" if "+" in model else "480p")
    body = json.dumps(wrap(base64.b64encode(image).decode())).encode() if wrap else image
    kind = "application/json" if wrap else "application/octet-stream"
    wanted, connections = ("detections", 64) if model == "nothing" else ("dog", 3 * CORES)
    until(lambda: wanted in httpx.post(url, content=body, headers={"content-type": kind}).text)

    def turn(seconds=TURN_SECONDS):
        rate = saturate(url, body, connections, seconds, kind)
        time.sleep(0.7)  # Some servers finish what wrk has abandoned.
        return rate

    turn(1)
    return turn


def bare_loop():
    """ONNX Runtime with its own defaults on all the cores, and no image to decode."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = CORES
    path = ModelStore().ensure(open_engine(REAL, 1).variant)
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    feed = {session.get_inputs()[0].name: np.random.default_rng(0).random((1, 3, 416, 416), "f")}
    session.run(None, feed)
    began, frames = time.monotonic(), 0
    while time.monotonic() < began + TURN_SECONDS:
        session.run(None, feed)
        frames += 1
    return frames / (time.monotonic() - began)


def best_set_up(peer, model):
    """The peer's set-ups take turns, and the fastest stays."""
    batching = [(1, 32)] * (model == "nothing" and peer != "mlserver")
    with contextlib.ExitStack() as servers:
        rates = in_turn(
            {
                set_up: turn_at(
                    servers.enter_context(serving(peer, model, *set_up)), model, PEERS[peer][2]
                )
                for set_up in [(1, 1), (CORES, 1), *batching]
            },
            rounds=2,
        )
    for (workers, batch), each in rates.items():
        print(
            f"{model}: {peer}, {workers} workers, batch {batch}: {mean(each):,.1f} rps", flush=True
        )
    return max(rates, key=lambda set_up: mean(rates[set_up]))


def compare(model):
    set_ups = {peer: best_set_up(peer, model) for peer in PEERS}
    with contextlib.ExitStack() as servers:
        node = servers.enter_context(
            idle_model_node() if model == "nothing" else real_node(model.partition("+")[0])
        )
        rivals = {"infida": turn_at(node.url("cloud") + "/infer", model)}
        for peer, set_up in set_ups.items():
            url = servers.enter_context(serving(peer, model, *set_up))
            rivals[peer] = turn_at(url, model, PEERS[peer][2])
        rivals |= {"bare loop": bare_loop} if model == REAL else {}
        rates = in_turn(rivals, ROUNDS[model])
    ours = rates.pop("infida")
    print(f"{model}, in turn: infida {mean(ours):,.1f} rps")
    for name, theirs in rates.items():
        print(
            f"{model}, in turn: {name} {mean(theirs):,.1f} rps; "
            f"infida serves {ratio(ours, theirs)} times that",
            flush=True,
        )


for model in sys.argv[1:] or ROUNDS:
    compare(model)
