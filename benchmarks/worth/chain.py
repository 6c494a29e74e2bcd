"""One run of a chain of shops and its cloud, in virtual time."""

import random
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple
from unittest.mock import patch

import orjson

from benchmarks.worth import shops
from benchmarks.worth.scoring import boxes_of, precision
from benchmarks.worth.shops import ALPHA, CLIENT_SCORE, NEAR, SHOP_MB, TASKS, Choice
from infida.node.audits.evidence import SETTLED_FRAMES
from infida.placement.registry import DEFAULT_POLICY
from infida.placement.routing import REFUSAL_MS
from infida.rehearsal.clients import Clients, Sent
from infida.rehearsal.faults import Fault
from infida.rehearsal.world import Setup, World
from infida_models.vision.results import Detection, ImageSize, Prediction
from tests.virtual import Held

LOADS = (2, 5, 12)
"""These are the frames a second at each shop."""
WARMUP_SECONDS, FRAMES_A_SHOP = 30, 1000
# With its own share, a camera would need 6,000 frames to settle. This only shortens the rehearsal.
_SHARE_WHILE_SETTLING = 0.2


@dataclass(frozen=True)
class System:
    setting: str
    task: dict = field(default_factory=dict)
    """These are the keys of every task."""
    holds: tuple | None = None
    """Each shop always holds these variants."""
    shop_mb: float = SHOP_MB
    doubt: tuple[float, float] | None = None
    """A client asks the cloud again above this doubt, at most so many times a second."""
    tiled: tuple = ()
    """The cameras of these scenes ask for tiles."""


class Result(NamedTuple):
    latency_ms: float
    """A request without an answer counts as a second, after which its client may try again."""
    ap: float
    cost_ms: float
    core_ms: float
    """This is the time of one core for a frame, on all nodes together, with audits."""
    refused: float
    sent_up: float
    near_helped: float
    """This is the highest share of a near camera's frames that were tiled or sent up."""


class Chain:
    def __init__(self, world, footage, cameras, system, seed):
        self.world, self.core_ms = world, 0.0
        self._footage, self._cameras, self._system = footage, cameras, system
        self._rng, self._ended = random.Random(seed), []
        self._clients, self._again = Clients(world, self._on_first), Clients(world, self._on_second)
        self._next_turn, self._firsts = defaultdict(float), {}
        self._labels = {f.image: f.labels for each in footage.frames.values() for f in each}

    def send(self, fps, seconds):
        """Send each shop's frames for that time. Return them with their seconds and answers."""
        self._ended = []
        self._clients.send_all(requests := self._requests(fps, seconds))
        self.world.run(seconds)
        assert self.world.run_until(lambda: len(self._ended) == len(requests), 60)
        return self._ended

    def settle(self, after_each_minute=lambda: None):
        """Send frames until each camera has had 60 audits."""
        for _ in range(60):
            self.send(LOADS[0], 60)
            after_each_minute()
            if all(source.evidence.frames >= SETTLED_FRAMES for source in self._sources()):
                return
        raise AssertionError("the audits have not settled")

    def measure(self, fps):
        """Return the result, and each camera's most frequent choice."""
        self.send(fps, WARMUP_SECONDS)
        before = self.core_ms
        rows = self.send(fps, FRAMES_A_SHOP / fps)
        by_camera = [[row for row in rows if row[0].kind == n] for n in range(len(self._cameras))]
        choices = [Counter(_choice(*row) for row in each if row[2]) for each in by_camera]
        near = (c for c, camera in zip(choices, self._cameras, strict=True) if camera.scene in NEAR)
        latency_ms = sum(1000 * s if answer else max(1000 * s, REFUSAL_MS) for _, s, answer in rows)
        ap = sum(map(self._precision, by_camera)) / len(by_camera)
        result = Result(
            latency_ms / len(rows),
            ap,
            latency_ms / len(rows) + ALPHA * (100 - ap),
            (self.core_ms - before) / len(rows),
            sum(answer is None for *_, answer in rows) / len(rows),
            sum(n for each in choices for c, n in each.items() if c.is_sent_up) / len(rows),
            max(map(_helped_share, near), default=0.0),
        )
        return result, [max(each, key=each.get, default=None) for each in choices]

    def _sources(self):
        return (s for machine in self.world.machines.values() for s in machine.node.auditor.sources)

    def _requests(self, fps, seconds):
        """Each camera is evenly spaced. Every frame comes equally often, in a shuffled order."""
        requests, rng, began = [], self._rng, self.world.loop.time()
        for kind, camera in enumerate(self._cameras):
            task = TASKS[self._footage.classes[camera.scene]]
            query = f"task={task}&source={camera.name}&min_score={CLIENT_SCORE}"
            query += "&tiles=true" * (camera.scene in self._system.tiled)
            frames, pause = [], 2 / fps * rng.uniform(0.99, 1.01)
            at = began - rng.random() * pause
            while (at := at + pause) < began + seconds:
                frames = frames or rng.sample(each := self._footage.frames[camera.scene], len(each))
                requests.append(Sent(at, camera.shop, query, frames.pop().image, kind))
        return sorted(requests)

    def _on_first(self, request, seconds, status, body):
        answer, now = orjson.loads(body) if status == 200 else None, request.moment + seconds
        if self._system.doubt and answer and now >= self._next_turn[request.entry]:
            least_doubt, most_rps = self._system.doubt
            if self._footage.found[answer["variant"], False, request.image].doubt > least_doubt:
                self._next_turn[request.entry] = now + 1 / most_rps
                again = request._replace(moment=now, query=f"{request.query}&min_accuracy=56")
                self._firsts[again] = request, seconds, answer
                return self._again.send_all([again])
        return self._ended.append((request, seconds, answer))

    def _on_second(self, again, seconds, status, body):
        request, before, first = self._firsts.pop(again)
        answer = orjson.loads(body) if status == 200 else first
        self._ended.append((request, before + seconds, answer))

    def _precision(self, rows):
        known, answers = {}, []
        for request, _, answer in rows:
            key = (
                request.image,
                answer and (_choice(request, 0, answer), answer.get("escalated_from")),
            )
            if key not in known:
                known[key] = boxes_of(_prediction(answer)) if answer else ()
            answers.append((self._labels[request.image], known[key]))
        return precision(answers)


def _choice(request, _, answer):
    return Choice(answer["variant"], answer["tiles"] > 0, answer["node"] != request.entry)


def _prediction(answer):
    boxes = [Detection(**box) for box in answer["detections"]]
    return Prediction(ImageSize(**answer["image"]), boxes)


def _helped_share(choices):
    return sum(n for c, n in choices.items() if c.tiles or c.is_sent_up) / max(choices.total(), 1)


@contextmanager
def running(footage, cameras, system, seed):
    """Yield the started chain. Audits have a higher share until the fault `change: settled`."""
    networks = [
        shops.network(cameras, system.task | keys, system.shop_mb)
        for keys in ({"audit": _SHARE_WHILE_SETTLING} if "audit" in system.task else {}, {})
    ]
    holder = networks[0].spec.tasks[0].name
    Held.holds = {c.shop: [f"{holder}/{name}" for name in system.holds or ()] for c in cameras}
    policy = "tests.virtual:Held" if system.holds else DEFAULT_POLICY
    setup = Setup(networks[0], seed, policy, shops.profile, {"settled": networks[1]}, True)

    def on_run(core_ms):
        chain.core_ms += core_ms

    runtime = patch("infida.rehearsal.machine.RehearsedRuntime", shops.replaying(footage, on_run))
    with runtime, World.of(setup) as world:
        chain = Chain(world, footage, cameras, system, seed)
        assert world.start()
        yield chain
        assert not [event for event in world.timeline.events if event.kind == "crash"]


def run(footage, cameras, system, loads, seed):
    """Return the result and the cameras' choices at each load."""
    with running(footage, cameras, system, seed) as chain:
        if "audit" in system.task:
            chain.settle()
            chain.world.apply(Fault(at=0, change="settled"))
        return [chain.measure(fps) for fps in loads]
