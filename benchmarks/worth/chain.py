"""One run of the chain: two easy shops, two hard ones and a cloud, in virtual time."""

import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import orjson

from benchmarks.worth.answers import CLASSES, LARGE, MIN_SCORE, replaying
from infida.network import Network, Performance
from infida.network.schema import NetworkSpec
from infida.placement.registry import DEFAULT_POLICY
from infida.placement.routing import REFUSAL_MS
from infida.rehearsal.clients import Clients, Sent
from infida.rehearsal.world import Setup, World
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import mean_precision
from infida_models.evaluation.samples import Sample
from infida_models.vision.results import Detection, ImageSize, Prediction
from tests.virtual import Held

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
# Too little for the best small model of both tasks.
SHOP_MB = 30
SHOPS = {"easy-1": "easy", "easy-2": "easy", "hard-1": "hard", "hard-2": "hard"}
TASKS = {"easy": ["people"], "hard": ["people", "objects"]}
LOADS = (2, 5, 12)
"""Frames a second at each shop."""
WARMUP_SECONDS, SECONDS = 30, 120


@dataclass(frozen=True)
class System:
    setting: str
    task: dict = field(default_factory=dict)
    """Keys for both tasks."""
    policy: str = DEFAULT_POLICY
    holds: dict | None = None
    """By scene, the models that each shop always holds."""
    shop_mb: float = SHOP_MB
    unlimited: bool = False
    """Whether the cloud and the links can take everything."""
    doubt: tuple[float, float] | None = None
    """A client asks the cloud again above this doubt, at most so many times a second."""
    quiet_seconds: float = 0
    """The time at the lowest load before the run."""


class Result(NamedTuple):
    latency_ms: float
    """A request without an answer counts as a second, after which its client may try again."""
    ap: float
    cost_ms: float
    refused: float
    cloud_runs: int
    """Of the large model, with audits."""
    uplink_mb: float
    easy_ap: float
    easy_local: float
    easy_core_ms: float
    """For a frame of an easy shop, on all nodes together, with audits."""


def _network(system):
    tasks = [
        {"name": name, "models": "coco", "repository": "cloud", "own_copy": True}
        | {"variants": [*PROFILES], "classes": classes and [*classes]}
        | system.task
        for name, classes in CLASSES.items()
    ]
    rate = None if system.unlimited else 4
    spec = {
        "alpha": ALPHA,
        "slot_seconds": 5,
        "nodes": [{"name": shop, "memory_mb": system.shop_mb} for shop in SHOPS]
        + [{"name": "cloud"}],
        "links": [{"between": (shop, "cloud"), "rtt_ms": 60, "mbit_s": rate} for shop in SHOPS],
        "tasks": tasks,
    }
    catalog = load_catalog(built_in_catalogs()["coco"])
    return Network("worth", Path("worth.yaml"), NetworkSpec.model_validate(spec), catalog)


def _profile(network, node, variant):
    memory_mb, run_ms, load_ms = PROFILES[variant.name]
    factor = 1 / SPEED if node == "cloud" else SPEED
    return Performance(memory_mb, run_ms * factor, 1000 / run_ms / factor, load_ms * factor)


def _requests(recording, fps, seed, began, seconds):
    """Each camera is evenly spaced. Every frame comes equally often, in a shuffled order."""
    requests = []
    for shop, scene in SHOPS.items():
        for task in TASKS[scene]:
            rng, frames = random.Random(f"{seed} {shop} {task}"), []
            pause = len(TASKS[scene]) / fps * rng.uniform(0.99, 1.01)
            at = began + rng.random() * pause
            while (at := at + pause) < began + seconds:
                frames = frames or rng.sample(each := recording.frames[scene], len(each))
                query = f"task={task}&min_score={MIN_SCORE}"
                requests.append(Sent(at, shop, query, frames.pop().image, [*CLASSES].index(task)))
    return sorted(requests)


class _Cameras:
    def __init__(self, world, recording, doubt):
        self.ended = []
        self.clients, self._again = Clients(world, self._on_first), Clients(world, self._on_second)
        self._recording, self._doubt = recording, doubt
        self._next_turn, self._firsts = defaultdict(float), {}

    def _on_first(self, request, seconds, status, body):
        answer, now = orjson.loads(body) if status == 200 else None, request.moment + seconds
        if self._doubt and answer and now >= self._next_turn[request.entry]:
            found = self._recording.found[answer["variant"], answer["task"], request.image]
            if found.doubt > self._doubt[0]:
                self._next_turn[request.entry] = now + 1 / self._doubt[1]
                again = request._replace(moment=now, query=f"{request.query}&min_accuracy=56")
                self._firsts[again] = request, seconds, answer
                return self._again.send_all([again])
        return self.ended.append((request, seconds, answer))

    def _on_second(self, again, seconds, status, body):
        request, before, first = self._firsts.pop(again)
        self.ended.append(
            (request, before + seconds, orjson.loads(body) if status == 200 else first)
        )


def run(recording, system, fps, seed):
    """`fps` is each shop's rate."""
    Held.holds = {shop: (system.holds or {}).get(scene, []) for shop, scene in SHOPS.items()}
    policy = "tests.virtual:Held" if system.holds else system.policy
    setup = Setup(_network(system), seed, policy, _profile, {}, not system.unlimited)
    easy, work = {frame.image for frame in recording.frames["easy"]}, Counter()

    def on_run(model, image):
        work["large"] += model.variant == LARGE
        work["easy ms"] += PROFILES[model.variant][1] * (image in easy)

    runtime = patch("infida.rehearsal.machine.RehearsedRuntime", replaying(recording))
    with runtime, World.of(setup) as world:
        assert world.start()
        cameras, now = _Cameras(world, recording, system.doubt), world.loop.time()
        began = now + system.quiet_seconds
        requests = _requests(recording, LOADS[0], seed, now, system.quiet_seconds)
        requests += _requests(recording, fps, seed, began, WARMUP_SECONDS + SECONDS)
        cameras.clients.send_all(requests)
        world.run(system.quiet_seconds + WARMUP_SECONDS)
        for machine in world.machines.values():
            machine.device.on_run = on_run
        wires = [wire for shop in SHOPS for wire in world.wires.path(shop, "cloud")]
        before = sum(wire.carried_bytes for wire in wires)
        world.run(SECONDS)
        sent, counted = sum(wire.carried_bytes for wire in wires) - before, work.copy()
        assert world.run_until(lambda: len(cameras.ended) == len(requests), 60)
        assert not [event for event in world.timeline.events if event.kind == "crash"]
    rows = [row for row in cameras.ended if row[0].moment >= began + WARMUP_SECONDS]
    easy_rows = [row for row in rows if SHOPS[row[0].entry] == "easy"]
    latency_ms = sum(1000 * s if answer else max(1000 * s, REFUSAL_MS) for _, s, answer in rows)
    ap = _ap(recording, rows)
    return Result(
        latency_ms / len(rows),
        ap,
        latency_ms / len(rows) + ALPHA * (100 - ap),
        sum(answer is None for *_, answer in rows) / len(rows),
        counted["large"],
        sent / 1e6,
        _ap(recording, easy_rows),
        sum(bool(a) and a["node"] == r.entry for r, _, a in easy_rows) / len(easy_rows),
        counted["easy ms"] / len(easy_rows),
    )


def _ap(recording, rows):
    """AP at an IoU of 0.5 for each scene and task, weighted by their requests."""
    labels = {frame.image: frame.labels for each in recording.frames.values() for frame in each}
    groups = defaultdict(list)
    for request, _, answer in rows:
        classes = [*CLASSES.values()][request.kind]
        truth = tuple(t for t in labels[request.image] if not classes or t.label in classes)
        found = Prediction(ImageSize(1, 1), [])
        if answer:
            boxes = [Detection(**box) for box in answer["detections"][:100]]
            found = Prediction(ImageSize(**answer["image"]), boxes)
        groups[SHOPS[request.entry], request.kind].append((Sample(Path(), truth), found))
    return (
        100
        * sum(len(g) * mean_precision(*zip(*g, strict=True)) for g in groups.values())
        / len(rows)
    )
