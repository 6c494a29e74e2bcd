"""One, two and six busy models on one device, each of which gains from batches.

On a CPU, the model is one that takes as long for a batch as for one image. It is a real ONNX model,
whose heavy layers run once for the whole batch. `gpu_check` gives this a card and YOLOv4-tiny.
"""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from onnx import helper

from benchmarks.driving import alone, load, nodes
from infida_models.profiling.profiles import measure
from infida_models.runtime.devices import open_device
from tests.live import real_pair
from tests.models.toys import colour_variant, plain, save_model

SIDE, LAYERS, SECONDS, WARMUP = 512, 16, 12, 6
# Enough to keep every model busy.
OVERLOAD = 2


def fixed_time_model(path):
    steps = [f"step{number}" for number in range(LAYERS + 1)]
    layers = [
        helper.make_node("ReduceMean", ["images"], ["means"], axes=[2, 3], keepdims=0),
        helper.make_node("ReduceMean", ["means"], ["mean"], keepdims=0),
        helper.make_node("Mul", ["mean", "square"], [steps[0]]),
        *(helper.make_node("MatMul", [a, "square"], [b]) for a, b in itertools.pairwise(steps)),
        helper.make_node("ReduceMean", [steps[-1]], ["total"], keepdims=0),
        helper.make_node("Mul", ["total", "tiny"], ["nearly_nothing"]),
        helper.make_node("Add", ["means", "nearly_nothing"], ["logits"]),
    ]
    constants = {"square": np.full((SIDE, SIDE), 1 / SIDE), "tiny": 1e-9}
    return save_model(path, layers, constants, ("n", 3, 16, 16), ["logits"])


def rates(one_task, device, capacity_rps, catalog=None, flags=()):
    """Yield a line for each number of busy models. `one_task` is a network with a single task."""
    first_rps = None
    for count in (1, 2, 6):
        network = alone(one_task)
        network["nodes"][0] |= {"device": device, "threads": 1 if device == "cpu" else None}
        network["tasks"] = [
            one_task["tasks"][0] | {"name": f"task-{n}", "own_copy": True} for n in range(count)
        ]
        with nodes(network, catalog=catalog) as node:
            trace = node.folder / "equal.csv"
            each = round(OVERLOAD * capacity_rps * (WARMUP + SECONDS) / count) + 1
            rows = [f"0,task-{n},cloud,{each}\n" for n in range(count)]
            trace.write_text(
                "".join(["time,task,entry,count\n", *rows, f"{WARMUP + SECONDS},task-0,cloud,0\n"])
            )
            report = load(node.url("cloud"), 1, WARMUP, SECONDS, f"--traffic={trace}", *flags)
        rps = report["achieved_rps"]
        first_rps = first_rps or rps
        yield (
            f"{count} busy: {rps:,.1f} rps, {rps / (first_rps or 1):.0%} of one model's; "
            f"p99 {report['latency_ms']['p99']} ms, {report['failed']:,} failed"
        )


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = fixed_time_model(Path(folder, "fixed.onnx"))
        variant = colour_variant(path)
        profile = measure(variant, path, open_device("cpu", 1))
        print(
            f"a batch of {profile.batch} takes {1000 * profile.batch / profile.capacity_rps:.0f} ms"
        )
        entry = variant.model_dump(mode="json", exclude_unset=True, exclude={"class_names"})
        entry |= {"file": str(path), "labels": "rgb"}
        catalog = {"models": {"a": [entry]}, "labels": {"rgb": ["r", "g", "b"]}}
        network = real_pair([], catalog="catalog.yaml")
        network["tasks"] = [{"name": "a", "models": "a", "repository": "cloud"}]
        (image := Path(folder, "red.png")).write_bytes(plain("red"))
        for line in rates(network, "cpu", profile.capacity_rps, catalog, [f"--images={image}"]):
            print(line, flush=True)


if __name__ == "__main__":
    main()
