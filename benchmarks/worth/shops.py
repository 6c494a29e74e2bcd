"""The rehearsed network: its shops and cameras, their machines, and what each option is worth."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.scenes import HELD_OUT, TUNING
from benchmarks.worth.footage import LARGE, PHOTOS
from benchmarks.worth.scoring import boxes_of, precision
from infida.network import Network, Performance
from infida.network.schema import NetworkSpec
from infida.rehearsal.devices import RehearsedRuntime
from infida_models.catalog import built_in_catalogs, load_catalog

ALPHA = 30
# Megabytes, and milliseconds to run and to load, from `infida models profile` on one Zen 5 core.
PROFILES = {
    "tiny-224p-int8": (9.7, 3.8, 42),
    "tiny-288p-int8": (11.3, 6.6, 49),
    "tiny-416p-int8": (17.1, 13.4, 56),
    "detr-416p": (196, 172, 1300),
    LARGE: (229, 464, 2140),
}
# A shop's box is taken to be this many times slower than that core, and the cloud as much faster.
SPEED = 4
SHOP_MB, RTT_MS, MBIT_S = 30, 60, 20
TILED_RUNS = 5
CLIENT_SCORE = 0.01
GROUPS = {
    "The other three scenes": HELD_OUT,
    "The three tuning scenes": TUNING,
    "COCO photos": (PHOTOS,) * 3,
}
NEAR = ("street-near", "mall-720p")
TASKS = {"person": "people", "car": "cars", None: "objects"}


class Camera(NamedTuple):
    shop: str
    name: str
    scene: str


class Choice(NamedTuple):
    variant: str
    tiles: bool
    is_sent_up: bool

    def __str__(self):
        return self.variant + " with tiles" * self.tiles + " at the cloud" * self.is_sent_up


def cameras_of(scenes):
    """There are three shops with two cameras each, so each scene is seen at two shops."""
    return [
        Camera(f"shop-{shop + 1}", f"camera-{number + 1}", scenes[(shop + number) % 3])
        for shop in range(3)
        for number in range(2)
    ]


def network(cameras, task_keys, shop_mb):
    shops = sorted({camera.shop for camera in cameras})
    tasks = [
        {"name": name, "models": "coco", "repository": "cloud", "variants": [*PROFILES]}
        | {"classes": label and [label]}
        | task_keys
        for label, name in TASKS.items()
    ]
    spec = {
        "alpha": ALPHA,
        "slot_seconds": 5,
        "nodes": [*({"name": shop, "memory_mb": shop_mb} for shop in shops), {"name": "cloud"}],
        "links": [{"between": (s, "cloud"), "rtt_ms": RTT_MS, "mbit_s": MBIT_S} for s in shops],
        "tasks": tasks,
    }
    return Network("worth", Path("worth.yaml"), NetworkSpec.model_validate(spec), _catalog())


@cache
def _catalog():
    return load_catalog(built_in_catalogs()["coco"])


def profile(network, node, variant):
    memory_mb, run_ms, load_ms = PROFILES[variant.name]
    factor = 1 / SPEED if node == "cloud" else SPEED
    return Performance(memory_mb, run_ms * factor, 1000 / run_ms / factor, load_ms * factor)


def replaying(footage, on_run):
    """Return a runtime that takes an emulated time, and then gives the real model's answer."""

    class Runtime(RehearsedRuntime):
        async def load(self, network, model, variant, pinned):
            copy = await super().load(network, model, variant, pinned)
            emulate = copy.start

            def start(image, task, query, done):
                found = footage.found[variant.name, bool(query.tiles), image]
                doubt = found.doubt if task.escalate else None
                real = {"prediction": found.from_score(query.min_score), "doubt": doubt}
                on_run(PROFILES[variant.name][1] * (TILED_RUNS if query.tiles else 1))
                return emulate(image, task, query, lambda run: done(replace(run, **real)))

            copy.start = start
            return copy

    return Runtime


def true_precision(footage, scene, variant, tiles):
    found = ((f.labels, footage.found[variant, tiles, f.image]) for f in footage.frames[scene])
    return precision([(labels, boxes_of(each.from_score(CLIENT_SCORE))) for labels, each in found])


def true_costs(footage, scene):
    """Return what each choice costs by the scene's labels, on idle devices."""
    frames = footage.frames[scene]
    upload_ms = sum(len(frame.image) for frame in frames) / len(frames) * 8 / MBIT_S / 1000
    costs = {}
    for variant, (memory_mb, run_ms, _) in PROFILES.items():
        for tiles in (False, True):
            loss_ms = ALPHA * (100 - true_precision(footage, scene, variant, tiles))
            work_ms = run_ms * (TILED_RUNS if tiles else 1)
            costs[Choice(variant, tiles, True)] = RTT_MS + upload_ms + work_ms / SPEED + loss_ms
            if memory_mb <= SHOP_MB:
                costs[Choice(variant, tiles, False)] = work_ms * SPEED + loss_ms
    return costs
