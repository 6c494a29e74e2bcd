"""What the network is worth: the mAP and latency of the answers that clients really got.

An edge and a cloud run real models on one thread each, with a narrow link between them. The traffic
is the labelled COCO images. A refused request counts as an image in which nothing was found.
An argument names a file for the picture.
"""

import asyncio
import sys
import time
from collections import Counter

import httpx
import numpy as np
from matplotlib.figure import Figure

from benchmarks.driving import nodes
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import mean_precision
from infida_models.evaluation.datasets import read_dataset
from infida_models.vision.results import Detection, ImageSize, Prediction
from tests.live import ROOT, real_pair

VARIANTS = ["tiny-224p-int8", "tiny-288p", "tiny-416p", "detr-416p"]
# For each rate, how many times every image is sent.
LOADS = {1: 1, 4: 1, 12: 3}
WARMUP_SECONDS = 8
ALPHAS = (1, 10, 100)
# Each has its policy, its alpha, its variants, and the models that a script holds at the edge.
SETUPS = {
    "all in the cloud, DETR": ("repository", 100, VARIANTS, None),
    "all in the cloud, tiny-416p": ("repository", 10, ["tiny-416p"], None),
    "all on the smallest edge model": (None, 1, VARIANTS[:1], ["objects/tiny-224p-int8"]),
    "lru": ("lru", 10, VARIANTS, None),
    **{f"infida, α = {alpha}": ("infida-stable", alpha, VARIANTS, None) for alpha in ALPHAS},
}


def network(alpha, variants):
    pair = real_pair(variants, memory_mb=100, alpha=alpha, slot_seconds=2, catalog="coco")
    pair["tasks"][0]["models"] = "coco"
    pair["links"][0] |= {"rtt_ms": 60, "mbit_s": 4}
    return pair


async def run(url, samples, rps, rounds):
    """Evenly spaced frames, as cameras send them. Latency counts from when each was due."""
    warmup = [samples[-1 - n % len(samples)] for n in range(WARMUP_SECONDS * rps)]

    async def send(http, sample, due):
        await asyncio.sleep(due - time.monotonic())
        response = await http.post(
            f"{url}/infer?min_score=0.005", content=sample.image.read_bytes()
        )
        return response.json() if response.is_success else None, time.monotonic() - due

    async with httpx.AsyncClient(timeout=60, trust_env=False) as http:
        began, sent = time.monotonic(), [*warmup, *samples * rounds]
        rows = await asyncio.gather(*(send(http, s, began + n / rps) for n, s in enumerate(sent)))
    return rows[len(warmup) :]


def score(samples, rows):
    answers = [
        Prediction(
            ImageSize(**answer["image"]), [Detection(**d) for d in answer["detections"][:100]]
        )
        if answer
        else Prediction(ImageSize(1, 1), [])
        for answer, _ in rows
    ]
    latency_ms = 1000 * np.mean([seconds for answer, seconds in rows if answer])
    return latency_ms, 100 * mean_precision(samples, answers)


def draw(results, path):
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    for axes, rps in zip(figure.subplots(1, 3, sharex=True, sharey=True), LOADS, strict=True):
        points = results[rps]
        for (name, point), marker in zip(points.items(), "sDv^", strict=False):
            axes.plot(*point, marker, label=name, markersize=8, markerfacecolor="none", mew=1.8)
        ours = [points[f"infida, α = {alpha}"] for alpha in ALPHAS]
        axes.plot(*zip(*ours, strict=True), "o-", color="black", label="infida, α = 1, 10, 100")
        axes.set(xscale="log", title=f"{rps} a second", xlabel="Mean latency (ms)", ylim=(0, 60))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("mAP@0.5 of what clients got")
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, frameon=False, columnspacing=1)
    figure.savefig(path, dpi=110)


def judge(results):
    for rps, points in results.items():
        baselines = {name: point for name, point in points.items() if "infida" not in name}
        for alpha in ALPHAS:
            latency_ms, points_won = points[f"infida, α = {alpha}"]
            better = [
                n for n, (ms, got) in baselines.items() if ms < latency_ms and got > points_won
            ]
            costs = {n: round(ms + alpha * (100 - got)) for n, (ms, got) in baselines.items()}
            ours = latency_ms + alpha * (100 - points_won)
            print(
                f"{rps} rps, α = {alpha}: cost {ours:.0f} against {costs}; better on both: {better}"
            )


def main():
    family = load_catalog(built_in_catalogs()["coco"]).families["coco"]
    samples = read_dataset(ROOT.parent / "shared/data/coco", family[:1])
    results = {rps: {} for rps in LOADS}
    for name, (policy, alpha, variants, held) in SETUPS.items():
        flags, holds = [f"--policy={policy}"] * bool(policy), held and {"edge": held}
        with nodes(network(alpha, variants), "--fresh", *flags, holds=holds) as cluster:
            for rps, rounds in LOADS.items():
                rows = asyncio.run(run(cluster.url("edge"), samples, rps, rounds))
                latency_ms, points = results[rps][name] = score(samples * rounds, rows)
                by = Counter(f"{a['variant']} at {a['node']}" if a else "refused" for a, _ in rows)
                print(
                    f"{name}, {rps} rps: {latency_ms:.0f} ms, mAP {points:.1f}, {dict(by)}",
                    flush=True,
                )
    judge(results)
    if sys.argv[1:]:
        draw(results, sys.argv[1])


if __name__ == "__main__":
    main()
