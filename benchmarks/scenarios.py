"""The fixed set of rehearsed scenarios by which routing and placement are judged."""

from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

from infida.network import Network, load_network
from infida.network.schema import NetworkSpec
from infida.rehearsal.faults import Fault
from infida.rehearsal.traffic import rehearse
from infida.rehearsal.world import Setup
from infida_base.workloads.trace_file import read_trace
from infida_base.workloads.traffic import Popularity, Traffic
from infida_loadgen.payloads import default_payload
from infida_loadgen.schedule import Poisson, Replay

JPEG = default_payload(emulated=True)
FRAME = JPEG + bytes(60_000)
BURSTS = Path(__file__).parent.parent.parent / "shared/data/traffic/bursts.csv"
REFUSAL_MS = 1000


def network(nodes, links, tasks=3, repository="cloud", **settings):
    """The paper's models on devices of a tenth of its speed, so that few requests fill them."""
    spec = {
        "runtime": "emulated",
        "slot_seconds": 2,
        "nodes": [{"name": name, "device": "gtx-980"} | keys for name, keys in nodes.items()],
        "links": [
            {"between": (a, b), "rtt_ms": rtt, "mbit_s": rate[0] if rate else None}
            for a, b, rtt, *rate in links
        ],
        "tasks": [
            {"name": f"task-{n:02}", "models": "yolov4", "repository": repository, "copies": 3}
            for n in range(1, tasks + 1)
        ],
    }
    return Network("scenario", Path(), NetworkSpec.model_validate(spec | settings), _catalog())


def _catalog():
    catalog = load_network("paper-2").catalog
    family = [
        variant.model_copy(update={"fps": {d: fps / 10 for d, fps in variant.fps.items()}})
        for variant in catalog.families["yolov4"]
    ]
    return replace(catalog, families={"yolov4": tuple(family)})


def paper(**settings):
    """Like `paper-2`, but ten times slower and with less memory, to need fewer requests."""
    nodes = {
        "station-1": {"memory_mb": 1024},
        "station-2": {"memory_mb": 1024},
        "metro": {"memory_mb": 2048},
        "isp": {"memory_mb": 2048, "device": "titan-rtx"},
        "cloud": CLOUD,
    }
    links = [("station-1", "metro", 120), ("station-2", "metro", 120), ("metro", "isp", 150)]
    links.append(("isp", "cloud", 400))
    return network(nodes, links, **{"tasks": 20, "alpha": 10, "compute": "per-model"} | settings)


CLOUD = {"device": "titan-rtx"}


def poisson(net, rps, seed, seconds=40, popularity=Popularity.FIXED, warmup=0):
    traffic = Traffic(
        (*net.tasks,), (*product(net.tasks, net.entries),), popularity, rps * 15, seed
    )
    return Poisson(traffic, rps, warmup, seconds)


@cache
def recorded():
    """A slot of the recording every two seconds, at a hundredth of its rate."""
    net = paper()
    rows, _ = read_trace(BURSTS, [*net.tasks], net.nodes, 1e9, "").rows(10**6, 25 * 60)
    scaled = [
        row._replace(time=2 * row.time / 60, count=round(row.count / 60 * 2 / 100)) for row in rows
    ]
    return Replay(scaled, 0, None)


def faults(*rows):
    return [Fault(at=at, **keys) for at, keys in rows]


def scenarios(seed):
    """By name: the network, the traffic, the image, the faults, and whether repositories fill."""
    net, shared = paper(), paper(compute="shared")
    shop = {"shop": {"memory_mb": 400}, "cloud": CLOUD}
    narrow = network(shop, [("shop", "cloud", 40, 50)], alpha=100, slot_seconds=60)
    full = network(shop, [("shop", "cloud", 40)], alpha=100, slot_seconds=20)
    site = network(
        {"shop": {"memory_mb": 200, "replicas": 2}, "cloud": CLOUD | {"replicas": 3}},
        [("shop", "cloud", 100)],
        alpha=10,
    )
    regions = network(
        {"shop": {"memory_mb": 200}, "hub": {"memory_mb": 200}, "east": CLOUD, "west": CLOUD},
        [("shop", "hub", 10), ("hub", "east", 40), ("hub", "west", 80)],
        repository=["east", "west"],
        alpha=30,
        slot_seconds=60,
    )
    link, uplink = ("shop", "cloud"), ("shop", "hub")
    slowing = faults((10, {"slow": link, "mbit_s": 1}), (30, {"restore": link}))
    failing = faults(
        (5, {"hang": "east"}),
        (15, {"start": "east"}),
        (20, {"slow": uplink, "rtt_ms": 900}),
        (20, {"hang_up_ms": 800}),
        (35, {"restore": uplink}),
        (35, {"hang_up_ms": 0}),
        (45, {"cut": uplink}),
        (55, {"restore": uplink}),
    )
    sliding = poisson(net, 100, seed, popularity=Popularity.SLIDING)
    return {
        "steady": (net, poisson(net, 100, seed), JPEG, [], False),
        "sliding": (net, sliding, JPEG, [], False),
        "bursts": (net, recorded(), JPEG, [], False),
        "shared": (shared, poisson(shared, 80, seed), JPEG, [], False),
        "full cloud": (full, poisson(full, 20, seed, 60), JPEG, [], True),
        "narrow": (narrow, poisson(narrow, 4, seed, 45), FRAME, slowing, True),
        "sites": (site, poisson(site, 60, seed), JPEG, [], True),
        "faults": (regions, poisson(regions, 6, seed, 70), JPEG, failing, True),
    }


def score(name, seed):
    """The mean cost of a request in ms, the share answered, and the MB loaded.

    A request without an answer costs a second, and has no accuracy.
    """
    net, schedule, image, planned, limited = scenarios(seed)[name]
    run = rehearse(Setup(net, seed, limits_repositories=limited), schedule, [image], planned)
    total = run.outcome.total
    lost_ms = (total.scheduled - total.ok) * (REFUSAL_MS + 100 * net.spec.alpha)
    loaded = sum(e.fields["memory_mb"] for e in run.events if e.kind == "load" and e.moment >= 0)
    return (total.cost_ms + lost_ms) / total.scheduled, total.ok / total.scheduled, loaded
