"""What a camera frame costs a node: CPU beside OpenCV's, and one client's latency.

Parts: cpu, latency.
"""

import contextlib
import http.client
import io
import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import mean, median

import cv2
import numpy as np
import onnxruntime
import psutil
from onnx import helper
from PIL import Image

from benchmarks.driving import alone, camera_image, in_turn, nodes, ratio, real_node
from benchmarks.peer_servers.detector import open_engine
from infida_base.files import sha256_of
from infida_models.runtime.devices import usable_cores
from infida_models.runtime.memory import keep_heaps_small
from infida_models.storage.store import ModelStore
from tests.live import real_pair
from tests.models.toys import save_model
from tests.releases.checkouts import RELEASES, environment_for

FRAMES, ROUNDS = 25, 8
cv2.setNumThreads(0)
# Otherwise OpenCV's buffers may come fresh from the kernel each time, which can double its time.
keep_heaps_small()


def noisy_frame(name):
    """The photo with a sensor's noise, as a JPEG of quality 90."""
    pixels = np.asarray(Image.open(io.BytesIO(camera_image(name))))
    noisy = pixels + np.random.default_rng(0).normal(0, 8, pixels.shape)
    return cv2.imencode(
        ".jpg", noisy.clip(0, 255).astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, 90]
    )[1].tobytes()


def idle_node(folder, env):
    """Its model takes 416×416 pixels like YOLO, and only finds their maximum."""
    steps = [
        helper.make_node("ReduceMax", ["images"], ["most"], keepdims=0),
        helper.make_node("Mul", ["zeros", "most"], ["rows"]),
    ]
    constants = {"zeros": np.zeros((1, 100, 85))}
    model = save_model(folder / "idle.onnx", steps, constants, (1, 3, 416, 416), ["rows"])
    variant = {"name": "idle", "accuracy": 1, "file": str(model), "sha256": sha256_of(model)}
    catalog = {"models": {"yolov4": [variant | {"input": {"size": 416}, "layout": "yolov5"}]}}
    network = alone(real_pair(["idle"], catalog="catalog.yaml", slot_seconds=60))
    network["nodes"][0]["threads"] = 1
    return nodes(network, catalog=catalog, env=env)


def ask(cluster, body, count):
    """One request after another: each one's time, and its time in the model."""
    times = []
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", cluster.port("cloud"))) as node:
        for _ in range(count):
            began = time.perf_counter()
            node.request("POST", "/infer", body)
            answer = json.load(node.getresponse())
            times.append(((time.perf_counter() - began) * 1000, answer["timing_ms"]["inference"]))
    return times


def node_ms(cluster, body):
    process = psutil.Process(cluster.processes["cloud"].pid)
    before = sum(process.cpu_times()[:2])
    ask(cluster, body, FRAMES)
    return 1000 * (sum(process.cpu_times()[:2]) - before) / FRAMES


def opencv_ms(body):
    began, encoded = time.process_time(), np.frombuffer(body, np.uint8)
    for _ in range(FRAMES):
        cv2.dnn.blobFromImage(cv2.imdecode(encoded, 1), 1 / 255, (416, 416), swapRB=True)
    return 1000 * (time.process_time() - began) / FRAMES


def cpu(today, released):
    ratios = []
    for name in ("480p", "720p", "1080p"):
        body = noisy_frame(name)
        for cluster in today, released:
            ask(cluster, body, 5)
        rivals = {"today": partial(node_ms, today), "released": partial(node_ms, released)}
        ms = in_turn({k: partial(f, body) for k, f in (rivals | {"": opencv_ms}).items()}, ROUNDS)
        ratios.append(mean(ms["today"]) / mean(ms[""]))
        print(
            f"{name}: {mean(ms['today']):.1f} ms of CPU, {ratio(ms['today'], ms[''])} times "
            f"OpenCV's {mean(ms['']):.1f}; the last release takes {mean(ms['released']):.1f}",
            flush=True,
        )
    print(f"the mean is {mean(ratios):.2f} times OpenCV's")


def latency(cluster):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = usable_cores()
    path = ModelStore().ensure(open_engine("tiny-416p", 1).variant)
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    feed = {"images": np.random.default_rng(0).random((1, 3, 416, 416), np.float32)}

    def bare():
        times = []
        for _ in range(6):
            began = time.perf_counter()
            session.run(None, feed)
            times.append((time.perf_counter() - began) * 1000)
        time.sleep(0.1)  # Its threads spin for a while, and would take a core from the node.
        return median(times)

    results = in_turn({"node": partial(ask, cluster, camera_image("480p"), 6), "bare": bare}, 12)
    total, inside = np.concatenate(results["node"]).T
    print(
        f"one client at 480p waits {median(total):.1f} ms: {median(total - inside):.1f} ms more "
        f"than the node's inference; a bare session takes {median(results['bare']):.1f} ms"
    )


with contextlib.ExitStack() as stack:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    versions = {"today": {}, "the last release": environment_for(RELEASES[-1], folder)}
    if "cpu" in (parts := sys.argv[1:] or ["cpu", "latency"]):
        cpu(*(stack.enter_context(idle_node(folder, env)) for env in versions.values()))
    for name, env in versions.items() if "latency" in parts else ():
        with real_node("tiny-416p", env) as node:
            ask(node, camera_image("720p"), 10)
            resident = psutil.Process(node.processes["cloud"].pid).memory_info().rss
            print(f"{name}: a node with tiny-416p has {resident >> 20} MB resident")
            if not env:
                latency(node)
