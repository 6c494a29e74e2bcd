"""Drawing a network, its traffic and its faults from a seed, for the search for faults.

Traffic stays well within every device's capacity, so that no request has a right to be shed.
"""

import random
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from infida.network import Network
from infida.network.schema import NetworkSpec
from infida.rehearsal.faults import Fault
from infida_models.catalog import Catalog, Variant

FAULT_SECONDS = 20.0
"""Faults begin and end within this time."""
SMALLEST_MB, LARGEST_MB = 100, 400
_TASK_KEYS: list[dict[str, Any]] = [
    *[{}] * 4,
    {"escalate": True},
    {"stay_at_site": True},
    {"priority": 1},
    {"alpha": 30},
    {"stay_at_site": True, "escalate": True},
    {"audit": 1},
    {"audit": 0.5, "escalate": True},
    {"audit": 1, "stay_at_site": True},
]


@dataclass(frozen=True)
class Case:
    network: Network
    changed: Network
    """The network after the `change` faults, or the same if there are none."""
    faults: list[Fault]
    rates_rps: dict[tuple[str, str], float]
    """By task and entry node."""
    image_bytes: int
    timeout_ms: int


def draw_case(seed: int) -> Case:
    rng = random.Random(seed)
    spec, catalog = _draw_spec(rng), _draw_catalog(rng)
    network = changed = _network(spec, catalog)
    faults = [fault for _ in range(rng.randint(1, 3)) for fault in _draw_fault(rng, network)]
    if rng.random() < 0.25:
        changed = _network(_draw_change(rng, spec), catalog)
        at = rng.uniform(0, FAULT_SECONDS - 4)
        faults += [
            Fault(at=round(at + rng.uniform(0, 4), 2), change="changed.yaml", nodes=(name,))
            for name in network.nodes
        ]
    entries = [name for name in network.nodes if name.startswith("shop")]
    weights = {(task, entry): rng.uniform(0.2, 1) for task in network.tasks for entry in entries}
    scale = rng.uniform(3, 8) / sum(weights.values())
    rates = {kind: weight * scale for kind, weight in weights.items()}
    faults.sort(key=lambda fault: fault.at)
    size, timeout_ms = rng.choice([200, 200, 20_000]), rng.choice([3000, 10_000])
    return Case(network, changed, faults, rates, size, timeout_ms)


def _network(spec: dict[str, Any], catalog: Catalog) -> Network:
    return Network("drawn", Path("drawn.yaml"), NetworkSpec.model_validate(spec), catalog)


def _draw_catalog(rng: random.Random) -> Catalog:
    figures = [
        ("small", 40, SMALLEST_MB, 100),
        ("medium", 55, 200, 50),
        ("large", 65, LARGEST_MB, 25),
    ]
    batch = rng.choice([{}, {}, {"server": 8}, {"edge": 2, "server": 4}])
    variants = tuple(
        Variant(
            name=name,
            accuracy=accuracy,
            memory_mb=memory_mb,
            fps={"edge": fps, "server": 5 * fps},
            batch=batch,
            load_ms=rng.choice([0, 200, 1000]),
        )
        for name, accuracy, memory_mb, fps in figures
    )
    return Catalog(Path("drawn-catalog.yaml"), {"family": variants})


def _draw_spec(rng: random.Random) -> dict[str, Any]:
    def edge(name: str, **keys: Any) -> dict[str, Any]:
        return {"name": name, "device": "edge", "memory_mb": rng.choice([0, 100, 300, 800])} | keys

    def link(a: str, b: str, longest_ms: int) -> dict[str, Any]:
        return {"between": (a, b), "rtt_ms": rng.randint(2, longest_ms)}

    regions = ["east", "west"][: rng.randint(1, 2)]
    nodes: list[dict[str, Any]] = [{"name": name, "device": "server"} for name in regions]
    if rng.random() < 0.2:
        nodes[0]["replicas"] = 2
    links, above = [], regions
    if rng.random() < 0.5:
        nodes.append(edge("hub"))
        links, above = [link("hub", region, 150) for region in regions], ["hub"]
    for shop in ["shop-a", "shop-b"][: rng.randint(1, 2)]:
        nodes.append(edge(shop, replicas=2 if rng.random() < 0.2 else None))
        links += [link(shop, each, 80) | {"mbit_s": rng.choice([None, 20])} for each in above]
    return {
        "runtime": "emulated",
        "alpha": rng.choice([0.5, 2, 10, 100]),
        "slot_seconds": rng.choice([1, 2, 5, 60]),
        "compute": rng.choice(["shared", "per-model"]),
        "nodes": nodes,
        "links": links,
        "tasks": [
            {"name": name, "models": "family", "repository": regions} | rng.choice(_TASK_KEYS)
            for name in ["cats", "dogs", "birds"][: rng.randint(1, 3)]
        ],
    }


def _draw_change(rng: random.Random, spec: dict[str, Any]) -> dict[str, Any]:
    tasks = spec["tasks"]
    budgets = [
        node | {"memory_mb": rng.choice([100, 300])} if "memory_mb" in node else node
        for node in spec["nodes"]
    ]
    changes: list[dict[str, Any]] = [
        {"alpha": spec["alpha"] * rng.choice([0.1, 10])},
        {"nodes": budgets},
        {"tasks": [tasks[0] | {"name": "fish"}, *tasks]},
        {"tasks": [task | {"variants": ["small", "medium"]} for task in tasks]},
        {"tasks": [task | {"repository": task["repository"][::-1]} for task in tasks]},
    ]
    return spec | rng.choice(changes)


def _draw_fault(rng: random.Random, network: Network) -> list[Fault]:
    """A fault, and its end."""
    first_repository = next(iter(network.nodes))
    node = rng.choice([first_repository, first_repository, *network.nodes])
    link = rng.choice(network.spec.links).between
    pairs: list[tuple[dict[str, Any], dict[str, Any]]] = [
        ({"kill": node}, {"start": node}),
        ({"stop": node}, {"start": node}),
        ({"hang": node}, {"start": node}),
        ({"fail": node}, {"start": node}),
        ({"cut": link}, {"restore": link}),
        ({"slow": link, "rtt_ms": rng.choice([600, 2500])}, {"restore": link}),
        ({"slow": link, "mbit_s": rng.choice([0.05, 0.5])}, {"restore": link}),
        ({"hang_up_ms": rng.choice([100, 500])}, {"hang_up_ms": 0}),
    ]
    begins = rng.uniform(0, FAULT_SECONDS / 3)
    ends = min(FAULT_SECONDS, begins + rng.choice([0.5, 4, FAULT_SECONDS, FAULT_SECONDS]))
    return [
        Fault(at=round(at, 2), **keys)
        for at, keys in zip((begins, ends), rng.choice(pairs), strict=True)
    ]
