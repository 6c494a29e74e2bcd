"""A shop whose cameras differ, on emulated models."""

from tests.live import sites
from tests.virtual import Net

# The door needs nothing but the smallest model. The road and the yard have small objects.
PLAIN = {
    "small": {"door": 80, "road": 16, "yard": 56},
    "medium": {"door": 80, "road": 32, "yard": 60},
}
TILED = {"small": {"road": 36, "yard": 60}, "medium": {"road": 76, "yard": 76}}
VARIANTS = [
    {"name": "small", "accuracy": 40, "memory_mb": 100, "fps": {"edge": 200, "server": 500}},
    {"name": "medium", "accuracy": 60, "memory_mb": 200, "fps": {"edge": 50, "server": 200}},
    {"name": "large", "accuracy": 80, "memory_mb": 1000, "fps": {"server": 20}},
]


def catalog(plain=PLAIN, tiled=TILED):
    def at(figures, variant):
        return {f"shop/{name}": points for name, points in figures.get(variant["name"], {}).items()}

    family = [
        v | {"accuracy_at": at(plain, v), "tiled_accuracy_at": at(tiled, v)} for v in VARIANTS
    ]
    return {"models": {"family": family}}


def network(memory_mb=300, rtt_ms=600, alpha=10, **task):
    nodes = {"shop": {"memory_mb": memory_mb}, "cloud": {"device": "server"}}
    found = sites(nodes, [("shop", "cloud", rtt_ms)], alpha=alpha, slot_seconds=2)
    found["tasks"][0] |= {"audit": 1} | task
    return found


def shop(tmp_path, models=None, holds=None, **options):
    return Net(tmp_path, network(**options), catalog=models or catalog(), holds=holds, limited=True)


def film(net, seconds, parameters=None, **rates):
    """Each camera sends at its rate. Return their streams."""
    streams = [
        net.send("shop", rps, round(rps * seconds), wait=False, source=name, **(parameters or {}))
        for name, rps in rates.items()
    ]
    net.run(seconds + 5)
    return streams


def settle(net, *names, **parameters):
    for _ in range(20):
        film(net, 30, parameters, **dict.fromkeys(names, 1))
        if all(row(net, name)["samples"] >= 60 for name in names):
            return
    raise AssertionError(rows(net))


def rows(net):
    return net.get("shop", "/allocation").json()["sources"]


def row(net, name):
    return next(each for each in rows(net) if each["source"] == name)


def forms(stream):
    return {(e.answer["node"], e.answer["variant"], e.answer["tiles"]) for e in stream}


def tiled_share(stream):
    return sum(each.answer["tiles"] > 0 for each in stream) / len(stream)
