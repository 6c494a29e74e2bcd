"""Drawing a network, its traffic and its faults from a seed, for the search for faults.

Traffic stays well within every device's capacity, so that no request has a right to be shed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from infida.network import Network
from infida.network.keys import NodeKey
from infida.network.schema import NetworkSpec
from infida.rehearsal.faults import Fault
from infida.rehearsal.search import files
from infida.rehearsal.search.edits import draw_edited
from infida.rehearsal.search.files import Keys
from infida_models.catalog import Catalog

FAULT_SECONDS = 20.0
"""Faults begin and end within this time."""
CHANGED_FILE = "changed.yaml"
_ROLLOUT_SECONDS = 4.0


class Stream(NamedTuple):
    """The requests that one client sends to one node for one task."""

    task: str
    entry: str
    rps: float
    min_accuracy: float | None = None
    client: str = "app"
    source: str = ""


@dataclass(frozen=True)
class Case:
    network: Network
    changed: Network
    """This is the network after the `change` faults, or the same one if there are none."""
    faults: list[Fault]
    streams: list[Stream]
    image_bytes: int
    timeout_ms: int
    node_keys: Mapping[str, NodeKey] = field(default_factory=dict)


def draw_case(seed: int) -> Case:
    rng = Random(seed)
    before = files.draw_network(rng)
    catalog = Catalog(Path("drawn-catalog.yaml"), files.draw_families(rng, before))
    after = draw_edited(rng, before) if rng.random() < 0.6 else before
    if rng.random() < 0.25:
        before, after = _with_repository_budgets(rng, catalog, before, after)
    before, after = map(files.draw_trust(Random(f"{seed} trust")), (before, after))
    network = as_network(before, catalog)
    changed = network if after == before else as_network(after, catalog)
    faults = [fault for _ in range(rng.randint(1, 3)) for fault in _draw_fault(rng, network)]
    if changed is not network:
        at = rng.uniform(0, FAULT_SECONDS - _ROLLOUT_SECONDS)
        for name in network.nodes:
            arrives = round(at + rng.uniform(0, _ROLLOUT_SECONDS), 2)
            faults.append(Fault(at=arrives, change=CHANGED_FILE, nodes=(name,)))
    faults.sort(key=lambda fault: fault.at)
    streams = _draw_streams(rng, network, changed)
    size, timeout_ms = rng.choice([200, 200, 20_000]), rng.choice([3000, 10_000])
    node_keys = {
        node.name: files.node_key(position)
        for position, written in enumerate(network.spec.nodes)
        for node in written.expanded()
        if node.keys
    }
    return Case(network, changed, faults, streams, size, timeout_ms, node_keys)


def as_network(keys: Keys, catalog: Catalog) -> Network:
    return Network("drawn", Path("drawn.yaml"), NetworkSpec.model_validate(keys), catalog)


def _with_repository_budgets(rng: Random, catalog: Catalog, *versions: Keys) -> list[Keys]:
    """Give the regions the memory for the models that they must hold, and perhaps a little more."""
    needed_mb = max(
        sum(model.memory_mb for model in network.site(node).pinned.values())
        for network in (as_network(keys, catalog) for keys in versions)
        for node in network.nodes
    )
    budget = {"memory_mb": needed_mb + rng.choice([0, 100, 400])}
    return [
        keys | {"nodes": [n | budget if n["device"] == "server" else n for n in keys["nodes"]]}
        for keys in versions
    ]


def _draw_streams(rng: Random, network: Network, changed: Network) -> list[Stream]:
    """Clients ask for the tasks of both files all the time, also while a node lacks one."""
    entries = [name for name in network.nodes if name.startswith("shop")]
    streams = []
    for task in dict.fromkeys(network.written_tasks + changed.written_tasks):
        clients = [*network.spec.clients, *changed.spec.clients]
        door_may = all(task in (each.tasks or ()) for each in clients if each.name == "door")
        for entry in entries:
            min_accuracy = rng.choice([50, 60]) if rng.random() < 0.08 else None
            client = "door" if door_may else "app"
            sources = rng.choice([[""], [""], [files.FAR_SOURCE], ["door", files.FAR_SOURCE]])
            for source in sources:
                rps = rng.uniform(0.2, 1) / len(sources)
                streams.append(Stream(task, entry, rps, min_accuracy, client, source))
    scale = rng.uniform(3, 8) / sum(stream.rps for stream in streams)
    return [stream._replace(rps=stream.rps * scale) for stream in streams]


def _draw_fault(rng: Random, network: Network) -> list[Fault]:
    """Return a fault, and the fault that ends it."""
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
