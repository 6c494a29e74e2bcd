"""Shapes and tiles on labelled footage: a live node of today's beside one of commit 6d1e7f3.

Each node runs real models on one thread, and they get each frame in turn. The score is the AP at an
IoU of 0.5, from a model's own score of 0.005. Arguments: only these variants, or `cpu`.
"""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.driving import alone, nodes, ratio
from benchmarks.peer_servers.detector import open_engine
from benchmarks.scenes import HELD_OUT, TUNING, label_of, precision, read_scene
from infida import Client
from infida_base.files import sha256_of
from infida_models.vision.decoding import decode
from infida_models.vision.results import ImageSize, Prediction
from tests.live import ROOT, real_pair
from tests.releases.checkouts import environment_for

SMALL = "tiny-416p-int8"
FRAMES = {SMALL: 100, "yolox_nano": 100, "detr-640p": 20}
NANO = ROOT.parent / "shared/data/onnx/yolox_nano.onnx"


def node_with(name, env=None):
    network = alone(real_pair([name], tasks=["person", "car"], catalog="coco", slot_seconds=60))
    network["nodes"][0]["threads"] = 1
    for task in network["tasks"]:
        task |= {"models": "coco", "classes": [task["name"]]}
    if name != "yolox_nano":
        return nodes(network, env=env)
    spec = {"size": 416, "resize": "pad", "channels": "bgr", "pixels": "0-255"}
    variant = {"name": name, "accuracy": 40, "layout": "yolox", "input": spec}
    variant |= {"file": str(NANO), "sha256": sha256_of(NANO)}
    catalog = {"models": {"coco": [variant]}}
    return nodes(network | {"catalog": "catalog.yaml"}, catalog=catalog, env=env)


class Turns:
    """The answers of one node to requests of one kind, and the CPU that each took."""

    def __init__(self, node, client, **parameters):
        self._pid = node.processes["cloud"].pid
        self._client, self._parameters = client, parameters
        self.predictions, self.cpu_ms = [], []

    def send(self, sample, **parameters):
        before = self._cpu_ms()
        result = self._client.infer(sample.image, **self._parameters, **parameters)
        self.cpu_ms.append(self._cpu_ms() - before)
        assert result.tiles_skipped is None
        self.predictions.append(Prediction(ImageSize(**result.image), result.detections))

    def _cpu_ms(self):
        # The usual CPU times count in steps of 10 ms, and these in nanoseconds.
        files = Path(f"/proc/{self._pid}/task").glob("*/schedstat")
        return sum(int(file.read_text().split()[0]) for file in files) / 1e6


def scenes(name, released_environment, folder):
    with (
        node_with(name, released_environment) as old,
        node_with(name) as new,
        Client(old.url("cloud")) as to_old,
        Client(new.url("cloud")) as to_new,
    ):
        for scene in (*TUNING, *HELD_OUT):
            samples = read_scene(scene, FRAMES[name], folder)
            kinds = Turns(old, to_old), Turns(new, to_new), Turns(new, to_new, tiles=True)
            for sample in samples:
                for turns in kinds:
                    turns.send(sample, task=label_of(samples), min_score=0.005, raw_scores=True)
            before, today, tiled = (precision(samples, turns.predictions) for turns in kinds)
            print(
                f"{name}, {scene} ({'tuning' if scene in TUNING else 'held out'}): "
                f"AP {before:.1f} in 6d1e7f3, {today:.1f} today, {tiled:.1f} with tiles; "
                f"CPU {ratio(kinds[1].cpu_ms, kinds[0].cpu_ms)} times 6d1e7f3's, "
                f"and with tiles {ratio(kinds[2].cpu_ms, kinds[1].cpu_ms)} times today's",
                flush=True,
            )


def cpu_of_tiles(folder):
    """A node's CPU for a request with tiles, against that of its bare runs and one decoding."""
    with (
        node_with(SMALL) as node,
        Client(node.url("cloud")) as client,
        contextlib.closing(open_engine(SMALL, threads=1)) as engine,
    ):
        for scene in ("motorway-a", "mall-720p"):
            samples = read_scene(scene, FRAMES[SMALL], folder)
            turns, allowed_ms = Turns(node, client, tiles=True), []
            for sample in samples:
                turns.send(sample, task=label_of(samples))
                views = engine.prepare(body := sample.image.read_bytes(), tiles=True)
                began = time.thread_time()
                decode(body)
                engine.run(views)
                allowed_ms.append(1000 * (time.thread_time() - began))
            times = ratio(turns.cpu_ms, allowed_ms)
            print(f"{SMALL}, {scene}: a request takes {times} times its runs and one decoding")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        environment = environment_for("6d1e7f3", Path(scratch, "released"))
        for part in sys.argv[1:] or [*FRAMES, "cpu"]:
            if part == "cpu":
                cpu_of_tiles(Path(scratch))
            else:
                scenes(part, environment, Path(scratch))
