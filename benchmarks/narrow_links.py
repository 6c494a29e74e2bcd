"""Camera frames through a throttling proxy, with real YOLOv4-tiny and no `mbit_s` in the file.

Arguments name the parts to run: 10, 1, drop, accuracy. By default all run.
"""

import asyncio
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np

from benchmarks.driving import started
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import accuracy
from infida_models.evaluation.datasets import read_dataset
from infida_models.runtime.devices import open_device
from infida_models.storage.store import ModelStore
from infida_models.vision.shrinking import shrink
from tests.live import ROOT, real_pair
from tests.throttle import camera_frame, throttled

COCO = ROOT.parent / "shared/data/coco"
FPS = 6


def frames():
    """Twelve 1080p frames of about 480 kB."""
    photos = sorted(COCO.rglob("*.jpg")) or [ModelStore().sample_photo()]
    made = [camera_frame(photo.read_bytes()) for photo in photos]
    return sorted(made, key=lambda frame: abs(len(frame) - 485_000))[:12]


def camera(url, images, seconds, at_second=lambda second: None):
    """Send frames on schedule. Each row has when it was due, its status, its node and its delay."""

    async def send(http, number, began):
        await asyncio.sleep(began + number / FPS - time.monotonic())
        if number % FPS == 0:
            at_second(number // FPS)
        response = await http.post(f"{url}/infer", content=images[number % len(images)])
        delay = time.monotonic() - began - number / FPS
        return number / FPS, response.status_code, response.json().get("node"), delay

    async def run():
        async with httpx.AsyncClient(timeout=60, trust_env=False) as http:
            began = time.monotonic()
            return await asyncio.gather(*(send(http, n, began) for n in range(seconds * FPS)))

    return asyncio.run(run())


def delays(rows, status):
    found = [1000 * delay for _, code, _, delay in rows if code == status] or [0]
    return f"p50 {np.median(found):.0f} ms, p99 {np.percentile(found, 99):.0f} ms"


def steady(mbit_s, seconds=40):
    network, images = real_pair(["tiny-416p"], inject_rtt=False, slot_seconds=2), frames()
    with started(lambda folder: throttled(folder, network, mbit_s)) as (cluster, link):
        before = link.carried
        rows = camera(cluster.url("edge"), images, seconds)
        carried, statuses = link.carried - before, Counter(row[1] for row in rows)
        took = max(due + delay for due, _, _, delay in rows)
        estimate = cluster.status("edge")["upstream"][0]["mbit_s"]
    print(
        f"{mbit_s} Mbit/s (estimated {estimate}), frames of "
        f"{np.mean([*map(len, images)]) / 1e3:.0f} kB: "
        f"{dict(statuses)}; {statuses[200] / took:.2f} answers a second, {delays(rows, 200)}; "
        f"503s {delays(rows, 503)}; {carried / statuses[200] / 1e3:.0f} kB an answer on the link, "
        f"{carried / took / mbit_s / 125_000:.0%} of its rate"
    )


def drop(falls=10, returns=25, seconds=40):
    # The cloud's model is better and the edge has room only for the other, so a fast link is used.
    network = real_pair(["tiny-288p", "tiny-416p"], inject_rtt=False, slot_seconds=2, alpha=50)
    network["nodes"][0]["memory_mb"] = 36
    with started(lambda folder: throttled(folder, network, 50)) as (cluster, link):

        def change(second):
            link.mbit_s = 2 if falls <= second < returns else 50

        rows = camera(cluster.url("edge"), frames(), seconds, change)
    print(f"50, 2, 50 Mbit/s: {dict(Counter(row[1] for row in rows))}, {delays(rows, 200)}")
    marks = "".join(
        (node or "-")[0] + " " * (n % FPS == FPS - 1) for n, (_, _, node, _) in enumerate(rows)
    )
    for name, start, end in ("50", 0, falls), ("2", falls, returns), ("50", returns, seconds):
        print(f"  {name:>2} Mbit/s, c for cloud and e for edge: {marks[start * 7 : end * 7]}")


def loss():
    family = load_catalog(built_in_catalogs()["yolov4"]).families["yolov4"]
    variants = [v for v in family if v.name in ("tiny-416p", "tiny-416p-int8")]
    samples, device, changes = read_dataset(COCO, variants), open_device("cpu", 2), []

    def score(images, folder):
        moved = [replace(s, image=Path(folder, f"{n}.jpg")) for n, s in enumerate(samples)]
        for sample, image in zip(moved, images, strict=True):
            sample.image.write_bytes(image)
        return np.array(
            [accuracy(v, ModelStore().ensure(v), device, moved, True) for v in variants]
        )

    for size in (1280, 720), (1920, 1080), (2048, 1536), (2560, 1440):
        large = [camera_frame(sample.image.read_bytes(), size) for sample in samples]
        small = [shrink(image, [variants[0].framing]).body for image in large]
        with tempfile.TemporaryDirectory() as folder:
            before, after = score(large, folder), score(small, folder)
        changes += (after - before).tolist()
        sizes = [f"{np.mean([*map(len, images)]) / 1e3:.0f}" for images in (large, small)]
        print(f"{size}: {' to '.join(sizes)} kB; mAP (fp32, int8) {before} to {after}")
    print(
        f"mAP changes by {np.mean(changes):+.2f}, from {min(changes):+.1f} to {max(changes):+.1f}"
    )


PARTS = {"10": lambda: steady(10), "1": lambda: steady(1), "drop": drop, "accuracy": loss}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
