"""Small networks of slow emulated devices, for the benchmarks that rehearse."""

from dataclasses import replace
from pathlib import Path

from infida.network import Network, load_network
from infida.network.schema import NetworkSpec
from infida_loadgen.payloads import default_payload

JPEG = default_payload(emulated=True)


def network(nodes, links, tasks=3, repository="cloud", *, task_keys=None, load_ms=0, **settings):
    """The paper's models on devices of a tenth of its speed, so that few requests fill them.

    Every task gets `task_keys`, and every model takes `load_ms` to load.
    """
    task = {"models": "yolov4", "repository": repository, "copies": 3} | (task_keys or {})
    spec = {
        "runtime": "emulated",
        "slot_seconds": 2,
        "nodes": [{"name": name, "device": "gtx-980"} | keys for name, keys in nodes.items()],
        "links": [
            {"between": (a, b), "rtt_ms": rtt, "mbit_s": rate[0] if rate else None}
            for a, b, rtt, *rate in links
        ],
        "tasks": [{"name": f"task-{n:02}"} | task for n in range(1, tasks + 1)],
    }
    spec = NetworkSpec.model_validate(spec | settings)
    return Network("scenario", Path(), spec, catalog(load_ms, slower=10))


def catalog(load_ms, slower=1):
    paper = load_network("paper-2").catalog
    family = [
        variant.model_copy(
            update={"fps": {d: fps / slower for d, fps in variant.fps.items()}, "load_ms": load_ms}
        )
        for variant in paper.families["yolov4"]
    ]
    return replace(paper, families={"yolov4": tuple(family)})
