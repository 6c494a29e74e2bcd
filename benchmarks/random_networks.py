"""Seeded random networks, for judging a policy away from the paper's two topologies."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from infida.network import Network, load_network

SHAPES = ("chain", "star", "tree", "mesh")
DEVICES = ("small", "medium", "large")


def random_network(seed: int, nodes: int | None = None) -> Network:
    """Shape, size, budgets, catalog, tasks, repositories and alpha all follow from the seed."""
    rng = np.random.default_rng([seed, 77])
    shape = SHAPES[seed % len(SHAPES)]
    count = nodes or int(rng.integers(2, 7) if shape == "chain" else rng.integers(4, 25))
    parents = [_parent(shape, node, rng) for node in range(1, count)]
    links = {(parent, node) for node, parent in enumerate(parents, 1)}
    if shape == "mesh":
        links |= {tuple(sorted(rng.choice(count, 2, replace=False))) for _ in range(count // 3)}
    repositories = [0] if shape == "chain" or rng.random() < 0.6 else [0, 1, count - 1]
    memory_mb = rng.choice([1024, 2048, 4096, 8192])

    def node(number: int) -> dict[str, Any]:
        if number in repositories:
            return {"device": "large"} | ({"memory_mb": 65_536} if number else {})
        inner = number in parents
        return {
            "device": DEVICES[rng.integers(2) + inner],
            "memory_mb": int(memory_mb * rng.uniform(0.5, 1.5) * (1 + 2 * inner)),
        }

    families = {f"family-{n}": _family(rng) for n in range(rng.integers(1, 4))}
    network = {
        "alpha": float(rng.choice([0.5, 1, 2, 4])),
        "runtime": "emulated",
        "compute": "per-model",
        "catalog": "catalog.yaml",
        "nodes": [{"name": f"node-{n}", **node(n)} for n in range(count)],
        "links": [
            {
                "between": [f"node-{a}", f"node-{b}"],
                "rtt_ms": int(rng.integers(2, 16) + 30 * (not a)),
            }
            for a, b in sorted(links)
        ],
        "tasks": [
            {
                "name": f"task-{n}",
                "models": str(rng.choice([*families])),
                "copies": int(rng.integers(1, 5)),
                "repository": f"node-{rng.choice(repositories)}",
            }
            for n in range(rng.integers(3, 31))
        ],
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "catalog.yaml").write_text(yaml.safe_dump({"models": families}))
        path = Path(folder, f"{shape}-{seed}.yaml")
        path.write_text(yaml.safe_dump(network))
        return load_network(path)


def _parent(shape: str, node: int, rng: np.random.Generator) -> int:
    if shape == "chain":
        return node - 1
    if shape == "star" or node == 1:
        return min(node - 1, 1)
    return int(rng.integers(1, node // 2 + 1))


def _family(rng: np.random.Generator) -> list[dict[str, Any]]:
    """Variants that are on the whole slower and larger as they get more accurate."""
    speeds = dict(zip(DEVICES, (1.0, rng.uniform(1.3, 2.2), rng.uniform(2.5, 4)), strict=True))
    variants = []
    for number, quality in enumerate(rng.random(rng.integers(2, 11)).tolist()):
        fps = 400 * 25**-quality * rng.uniform(0.7, 1.4)
        variants.append(
            {
                "name": f"variant-{number}",
                "accuracy": round(35 + 32 * quality**0.6 + rng.uniform(-2, 2), 1),
                "memory_mb": round(90 * 16**quality * rng.uniform(0.6, 1.6)),
                "fps": {device: round(fps * speed, 1) for device, speed in speeds.items()},
            }
        )
    return variants
