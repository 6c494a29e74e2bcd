"""Drawing a network file and its catalog.

Each key is drawn by itself, so that every feature meets every other. A test fails when a schema
has a key that is not drawn here.
"""

from collections.abc import Callable
from random import Random
from typing import Any

from infida.network.keys import NodeKey, client_check
from infida.network.schema import NodeSpec
from infida_models.catalog import Variant

Keys = dict[str, Any]
"""One mapping of a file, such as a task."""

TASK_NAMES = ("cats", "dogs", "birds", "fish", "owls")
FAMILIES = {
    # Each row has a variant's name, accuracy, memory in MB, and frames a second at the edge.
    "family": [("small", 40, 100, 100), ("medium", 55, 200, 50), ("large", 65, 400, 25)],
    "tuned": [("small", 48, 100, 80), ("large", 70, 300, 25)],
}
FAR_SOURCE = "road"
_SERVER_SPEED = 5


def client_key(client: str) -> str:
    return f"infida-client-{client}"


def node_key(position: int) -> NodeKey:
    return NodeKey(f"infida-node-{position:064x}")


def draw_network(rng: Random) -> Keys:
    regions = ["east", "west"][: rng.randint(1, 2)]
    nodes: list[Keys] = [{"name": name, "device": "server"} for name in regions]
    if rng.random() < 0.15:
        nodes[0]["replicas"] = 2
    links, above = [], regions
    if rng.random() < 0.4:
        nodes.append(_draw_edge_node(rng, "hub"))
        links, above = [_draw_link(rng, "hub", region, 150) for region in regions], ["hub"]
    for shop in ["shop-a", "shop-b"][: rng.randint(1, 2)]:
        nodes.append(_draw_edge_node(rng, shop))
        if (draw := rng.random()) < 0.12:
            nodes[-1]["replicas"] = 2
        elif draw < 0.2:
            nodes.append(_draw_edge_node(rng, f"{shop}-spare") | {"site": shop})
        for each in above:
            links.append(_draw_link(rng, shop, each, 80) | {"mbit_s": rng.choice([None, 20])})
    _draw_addresses_and_keys(rng, nodes)
    network = {
        "runtime": "emulated",
        "alpha": draw_alpha(rng),
        "slot_seconds": draw_slot_seconds(rng),
        "compute": rng.choice(["shared", "per-model"]),
        "nodes": nodes,
        "links": links,
    }
    tasks = [draw_task(rng, network, name) for name in TASK_NAMES[: rng.randint(1, 3)]]
    clients = draw_clients(rng, tasks) if rng.random() < 0.3 else []
    return network | {"tasks": tasks, "clients": clients}


def draw_trust(rng: Random) -> Callable[[Keys], Keys]:
    """Return a function that gives each version of a file the same operator and kind of proofs."""
    operator = [client("operator") | {"operator": True}] * (rng.random() < 0.5)
    proofs = {"accept_old_proofs": rng.random() < 0.5}
    return lambda keys: keys | proofs | {"clients": keys["clients"] and keys["clients"] + operator}


def draw_alpha(rng: Random) -> float:
    return rng.choice([0.5, 2, 10, 100])


def draw_slot_seconds(rng: Random) -> float:
    return rng.choice([1, 2, 5, 60])


def draw_memory_mb(rng: Random) -> float:
    return rng.choice([0, 100, 100, 300, 500, 800])


def draw_task(rng: Random, network: Keys, name: str) -> Keys:
    task = {"name": name, "models": "family", "repository": _regions(network)}
    for key, (chance, draw) in TASK_KEYS.items():
        if rng.random() < chance:
            task[key] = draw(rng, network)
    return made_valid(task)


def made_valid(task: Keys) -> Keys:
    """Return the task with the keys that depend on its family fitted to that family."""
    task = dict(task)
    names = [row[0] for row in FAMILIES[task["models"]]]
    if task.get("variants"):
        task["variants"] = [name for name in names if name in task["variants"]] or None
    if task.get("trial"):
        other_family = next(family for family in FAMILIES if family != task["models"])
        task["trial"] = task["trial"] | {"models": other_family}
    return task


def draw_clients(rng: Random, tasks: list[Keys]) -> list[Keys]:
    """Return a client that may use every task, and one that may use only some."""
    names = [task["name"] for task in tasks]
    limits = {"tasks": rng.sample(names, rng.randint(1, len(names))), "rps": rng.choice([100, 500])}
    return [client("app"), client("door") | limits]


def client(name: str) -> Keys:
    return {"name": name, "keys": [client_check(client_key(name).encode())]}


def draw_families(rng: Random, network: Keys) -> dict[str, tuple[Variant, ...]]:
    batch = rng.choice([{}, {}, {"server": 8}, {"edge": 2, "server": 4}])
    hard_sites = [shop for shop in _shop_sites(network) if rng.random() < 0.2]
    # These sites have a camera with small objects, which every variant finds only with its tiles.
    far = [f"{shop}/{FAR_SOURCE}" for shop in _shop_sites(network) if rng.random() < 0.5]

    def at_sites(name: str, accuracy: float) -> dict[str, float]:
        hard = dict.fromkeys(hard_sites, accuracy / 2) if name == "small" else {}
        return hard | dict.fromkeys(far, accuracy / 3)

    return {
        family: tuple(
            Variant(
                name=name,
                accuracy=accuracy,
                memory_mb=memory_mb,
                fps={"edge": fps, "server": _SERVER_SPEED * fps},
                batch=batch,
                load_ms=rng.choice([0, 200, 1000]),
                accuracy_at=at_sites(name, accuracy),
                tiled_accuracy_at=dict.fromkeys(far, accuracy),
            )
            for name, accuracy, memory_mb, fps in rows
        )
        for family, rows in FAMILIES.items()
    }


def _draw_edge_node(rng: Random, name: str) -> Keys:
    return {"name": name, "device": "edge", "memory_mb": draw_memory_mb(rng)}


def _draw_link(rng: Random, one_end: str, other_end: str, longest_ms: int) -> Keys:
    return {"between": (one_end, other_end), "rtt_ms": rng.randint(2, longest_ms)}


def _draw_addresses_and_keys(rng: Random, nodes: list[Keys]) -> None:
    has_keys = rng.random() < 0.15
    for position, node in enumerate(nodes):
        if has_keys:
            node["keys"] = [node_key(position).check]
        if rng.random() < 0.1:
            host = node["name"] + ("-{n}" if "replicas" in node else "")
            node["url"] = f"http://{host}:8000"
        if rng.random() < 0.1:
            node |= {"threads": rng.randint(1, 4), "disk_mb": rng.choice([500, 2000])}


def _regions(network: Keys) -> list[str]:
    return [node["name"] for node in network["nodes"] if node["device"] == "server"]


def _shop_sites(network: Keys) -> list[str]:
    nodes = [NodeSpec.model_validate(node) for node in network["nodes"]]
    return [node.name for node in nodes if node.name.startswith("shop") and node.site is None]


def _some_of(rng: Random, names: list[str]) -> list[str]:
    return rng.sample(names, rng.randint(1, len(names)))


def _one_of(*values: object) -> Callable[[Random, Keys], object]:
    return lambda rng, network: rng.choice(values)


TASK_KEYS: dict[str, tuple[float, Callable[[Random, Keys], Any]]] = {
    "models": (0.2, _one_of(*FAMILIES)),
    "repository": (0.2, lambda rng, network: _some_of(rng, _regions(network))),
    "copies": (0.2, _one_of(2, 3)),
    "variants": (0.15, lambda rng, network: _some_of(rng, ["small", "medium", "large"])),
    # Emulated tasks share their models only when one of them picks classes.
    "classes": (0.4, _one_of(["person"], ["car", "bus"])),
    "shrink": (0.15, _one_of(False)),
    "own_copy": (0.1, _one_of(True)),
    "keep_most_accurate": (0.15, _one_of(True)),
    "alpha": (0.15, _one_of(0, 3, 30)),
    "min_accuracy": (0.15, _one_of(45, 60)),
    "max_latency_ms": (0.15, _one_of(30, 60, 300, 2000)),
    "priority": (0.25, _one_of(-1, 1, 2)),
    "stay_at_site": (0.2, _one_of(True)),
    "escalate": (0.35, _one_of(True)),
    "audit": (0.25, _one_of(0.2, 0.2, 1)),
    "trial": (0.15, lambda rng, network: {"sites": _some_of(rng, _shop_sites(network))}),
    "tiles": (0.2, _one_of(True, True, False)),
    "max_detections": (0.1, _one_of(1, 1000)),
    "max_overlap": (0.1, _one_of(0, 0.7)),
}
"""For each key of a task, this has the chance that a task sets it, and how to draw its value."""
