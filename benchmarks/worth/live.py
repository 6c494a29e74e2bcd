"""One shop and its cloud as processes with real models, on three of the scenes."""

import time
from collections import Counter

from benchmarks.driving import nodes
from benchmarks.scenes import HELD_OUT
from benchmarks.worth.footage import VARIANTS
from benchmarks.worth.scoring import boxes_of, precision
from benchmarks.worth.shops import ALPHA, CLIENT_SCORE, TASKS, Choice
from infida import Client
from infida.node.audits.evidence import SETTLED_FRAMES
from infida_models.vision.results import ImageSize, Prediction
from tests.live import real_pair, until


def _network(audit):
    network = real_pair([*VARIANTS], memory_mb=60, alpha=ALPHA, catalog="coco", slot_seconds=5)
    task = network["tasks"][0] | {"models": "coco", "audit": audit}
    tasks = [task | {"name": name, "classes": [label]} for label, name in TASKS.items() if label]
    return network | {"tasks": tasks}


def _infer(client, footage, scene, frame, **options):
    task = TASKS[footage.classes[scene]]
    return client.infer(
        frame.image, task=task, timeout_ms=60_000, min_score=CLIENT_SCORE, **options
    )


def _samples(client):
    return {row["source"]: row["samples"] for row in client.allocation()["sources"]}


def _settle(cluster, client, footage):
    """Send each frame when the last one has been audited."""
    for scene in HELD_OUT:
        for frame in footage.frames[scene] * 2:
            if _samples(client).get(scene, 0) < SETTLED_FRAMES:
                before = cluster.metric("edge", "infida_audits_total")
                _infer(client, footage, scene, frame, source=scene)
                until(lambda n=before: cluster.metric("edge", "infida_audits_total") > n, 120)


def _measure(client, footage, scene, **options):
    answers, choices, seconds = [], Counter(), 0.0
    for frame in footage.frames[scene]:
        began = time.monotonic()
        result = _infer(client, footage, scene, frame, **options)
        seconds += time.monotonic() - began
        found = Prediction(ImageSize(**result.image), result.detections)
        answers.append((frame.labels, boxes_of(found)))
        choices[Choice(result.variant, result.tiles > 0, result.node == "cloud")] += 1
        # A camera leaves pauses, and a device that is always busy would rightly skip tiles.
        time.sleep(0.2)
    (choice, count), latency_ms = choices.most_common(1)[0], 1000 * seconds / len(answers)
    ap, share = precision(answers), count / len(answers)
    cost_ms = latency_ms + ALPHA * (100 - ap)
    return f"{choice} ({share:.0%}): {latency_ms:.0f} ms, AP {ap:.1f}, cost {cost_ms:.0f}"


def run(footage):
    print(f"\nLive, after {SETTLED_FRAMES} audited frames a camera", flush=True)
    with nodes(_network(1), "--fresh") as cluster, Client(cluster.url("edge")) as client:
        _settle(cluster, client, footage)
        cluster.write(_network(0.01))
        until(lambda: client.network()["tasks"][0]["audit"] < 1)
        for scene in HELD_OUT:
            print(f"  {scene}: {_measure(client, footage, scene, source=scene)}", flush=True)
        print(f"  Problems: {client.status()['nodes']['edge']['problems']}")
    for name, variant in ("The edge alone", "tiny-416p-int8"), ("The cloud alone", VARIANTS[-1]):
        network = _network(0)
        network["tasks"] = [task | {"variants": [variant]} for task in network["tasks"]]
        with nodes(network, "--fresh") as cluster, Client(cluster.url("edge")) as client:
            _measure(client, footage, HELD_OUT[0])
            for scene in HELD_OUT:
                print(f"  {name}, {scene}: {_measure(client, footage, scene)}", flush=True)
