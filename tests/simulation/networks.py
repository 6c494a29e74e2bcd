"""Small networks, drawn by seed, on which brute force is possible."""

from pathlib import Path

import numpy as np

from infida.network import Network
from infida.network.schema import NetworkSpec
from infida.simulation import Scenario
from infida_models.catalog import Catalog, Variant


def build(variants, nodes, links, tasks, **settings):
    """Variants are (accuracy, MB, fps), nodes map to MB, and the last node is the repository."""
    family = tuple(
        Variant(name=f"v{n}", accuracy=accuracy, memory_mb=mb, fps={"small": fps, "large": 2 * fps})
        for n, (accuracy, mb, fps) in enumerate(variants)
    )
    devices = ["small"] * (len(nodes) - 2) + ["large"] * 2
    spec = NetworkSpec.model_validate(
        {"runtime": "emulated", "compute": "per-model", "slot_seconds": 1}
        | settings
        | {
            "nodes": [
                {"name": name, "device": device, "memory_mb": mb}
                for (name, mb), device in zip(nodes.items(), devices, strict=True)
            ],
            "links": [{"between": (a, b), "rtt_ms": rtt} for a, b, rtt in links],
            "tasks": [
                {"name": name, "models": "m", "repository": [*nodes][-1], "copies": copies}
                for name, copies in tasks.items()
            ],
        }
    )
    return Network("test", Path("test.yaml"), spec, Catalog(Path("catalog.yaml"), {"m": family}))


def tiny(seed, compute="per-model", stations=1, tasks=2, slots=1):
    """Stations, a hub and a cloud, with two variants."""
    rng = np.random.default_rng(seed)
    names = [f"station-{n}" for n in range(stations)]
    network = build(
        [(rng.uniform(30, 70), rng.integers(50, 200), rng.uniform(30, 200)) for _ in range(2)],
        {name: int(rng.integers(0, 400)) for name in [*names, "hub"]} | {"cloud": None},
        [*((name, "hub", rng.uniform(0, 15)) for name in names), ("hub", "cloud", 40)],
        {f"task-{n}": int(rng.integers(1, 3)) for n in range(tasks)},
        alpha=rng.uniform(0, 2),
        compute=compute,
    )
    return Scenario.generate(network, rps=rng.uniform(20, 600), slots=slots, seed=seed)
