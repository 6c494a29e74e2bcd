"""The answers that clients really get from a small model at the edge and DETR in the cloud.

The nodes are live, on one thread each. The frames are the labelled COCO images, evenly spaced and
shuffled. The score is the AP for `person` at an IoU of 0.5. A refusal finds nothing.
"""

import asyncio
import random
import time
from collections import Counter
from dataclasses import replace

import httpx
import numpy as np

from benchmarks.driving import nodes
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import mean_precision
from infida_models.evaluation.datasets import read_dataset
from infida_models.vision.results import Detection, ImageSize, Prediction
from tests.live import ROOT, real_pair, until

SMALL, LARGE = "tiny-416p-int8", "detr-640p"


def network(alpha):
    pair = real_pair([SMALL, LARGE], memory_mb=60, alpha=alpha, slot_seconds=2, catalog="coco")
    task = pair["tasks"][0] | {"models": "coco", "classes": ["person"], "keep_most_accurate": True}
    for node in pair["nodes"]:
        node["threads"] = 1
    return pair | {
        "tasks": [task | {"name": "escalating", "escalate": True}, task | {"name": "plain"}]
    }


def send(url, samples, rps, halfway=None, **parameters):
    async def one(http, sample, due):
        await asyncio.sleep(due - time.monotonic())
        image, query = sample.image.read_bytes(), {"min_score": 0} | parameters
        response = await http.post(f"{url}/infer", content=image, params=query)
        return response.json() if response.is_success else None

    async def every():
        async with httpx.AsyncClient(timeout=70, trust_env=False) as http:
            began = time.monotonic()
            if halfway:
                asyncio.get_running_loop().call_later(len(samples) / rps / 2, halfway)
            return await asyncio.gather(
                *(one(http, s, began + n / rps) for n, s in enumerate(samples))
            )

    return asyncio.run(every())


def only_people(sample):
    return replace(sample, annotations=[a for a in sample.annotations if a.label == "person"])


def person_ap(samples, answers):
    found = [
        Prediction(
            ImageSize(**answer["image"]), [Detection(**d) for d in answer["detections"][:100]]
        )
        if answer
        else Prediction(ImageSize(1, 1), [])
        for answer in answers
    ]
    return 100 * mean_precision(samples, found)


def main():
    family = load_catalog(built_in_catalogs()["coco"]).families["coco"]
    samples = [only_people(s) for s in read_dataset(ROOT.parent / "shared/data/coco", family[:1])]
    rng = random.Random(0)
    with nodes(network(1000), "--fresh") as cluster:
        url, first = cluster.url("edge"), samples[0].image.read_bytes()
        until(lambda: "escalated_from" in cluster.infer("edge", first).json(), 120)
        alone = [cluster.infer("cloud", s.image.read_bytes(), min_score=0).json() for s in samples]
        capacity = 1000 / np.mean([answer["timing_ms"]["inference"] for answer in alone])
        edge, cloud = (
            person_ap(samples, send(url, samples, 10, escalate=False)),
            person_ap(samples, alone),
        )
        print(f"The edge alone {edge:.1f}; the cloud alone {cloud:.1f}, at {capacity:.1f} rps")

        def show(name, load, rounds, halfway=None, **parameters):
            frames = [each for _ in range(rounds) for each in rng.sample(samples, len(samples))]
            warmup = rng.choices(samples, k=round(5 * load * capacity))
            answers = send(url, warmup + frames, load * capacity, halfway, **parameters)[
                len(warmup) :
            ]
            got, by = person_ap(frames, answers), Counter(a and a["node"] for a in answers)
            mean_ms = np.mean([answer["timing_ms"]["total"] for answer in answers if answer])
            print(
                f"{name}, {load} times the cloud's capacity: AP {got:.1f}, "
                f"{(got - edge) / (cloud - edge):.0%} of the lead, {by['cloud'] / len(frames):.0%} "
                f"from the cloud, {by[None]} refused, {mean_ms:.0f} ms",
                flush=True,
            )

        for alpha, cases in {1000: [(3, 2), (8, 2)], 30: [(8, 2)]}.items():
            cluster.write(network(alpha))
            until(lambda a=alpha: cluster.get("edge", "/network").json()["alpha"] == a)
            for load, rounds in cases:
                show(f"alpha {alpha}, escalate", load, rounds)
                show(f"alpha {alpha}, without", load, rounds, task="plain")
        show("The cloud killed half-way", 8, 1, lambda: cluster.kill("cloud"))


if __name__ == "__main__":
    main()
