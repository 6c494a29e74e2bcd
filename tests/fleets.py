"""Networks of many shops, and summaries for shops that do not run."""

from importlib.metadata import version

from infida.node.status.messages import Summaries, Summary, pack
from tests.live import PEER, sites

SERVER = {"device": "server"}
STATUS = {
    "node": "shop",
    "reachable": True,
    "ready": True,
    "problems": [],
    "device": "emulated edge",
    "version": version("infida"),
    "fingerprint": "0123456789ab",
    "slot": 7,
    "policy": "infida-stable",
    "budget_mb": 100,
    "used_mb": 100,
    "loaded": [
        {"task": "cats", "variant": "small", "copies": 1, "memory_mb": 100, "pinned": False}
    ],
    "events": [
        {"age_seconds": 60 * n, "event": "load", "task": "cats", "variant": "small"}
        | {"memory_mb": 100, "reason": "infida-stable chose it in slot 4, with 1.5 rps here"}
        for n in range(10)
    ],
    "upstream": [{"node": "east", "up": True, "rtt_ms": 30, "link": "east", "mbit_s": None}],
    "recent": {
        "entered_rps": {"ok": 2},
        "answered_by_rps": {"east": 2},
        "forwarded_rps": {"east": 2},
        "served_rps": 0,
        "latency_ms": 40,
        "accuracy": 80,
        "gain_ms": 0,
    },
    "work": [{"task": "cats", "family": "family", "answered": 600, "failed": 0, "latency_ms": 40}],
}


def shop_names(count):
    return [f"shop-{number}" for number in range(1, count + 1)]


def chain_of_shops(count, regions=("east", "west"), **settings):
    """Every shop has a link to each region, and the first region is the nearest."""
    nodes = dict.fromkeys(regions, SERVER) | {n: {"memory_mb": 100} for n in shop_names(count)}
    links = [(s, r, 30 * (n + 1)) for s in shop_names(count) for n, r in enumerate(regions)]
    return sites(nodes, links, [*regions], **{"slot_seconds": 60, "inject_rtt": False} | settings)


def report_for(cluster, region, statuses, age_seconds=0):
    """`statuses` has, by node, what differs from `STATUS`."""
    nodes = {
        name: Summary(age_seconds, 600, 1, STATUS | {"node": name} | changes)
        for name, changes in statuses.items()
    }
    body = pack(Summaries(nodes))
    cluster.post(region, "/peer/summaries", content=body, headers=PEER).raise_for_status()
