"""Sites and several repositories. Emulated devices, real HTTP."""

import threading

from benchmarks.driving import describe, load, nodes
from tests.live import CATALOG, sites, until

FPS = 50
SMALL = {
    "models": {"family": [CATALOG["models"]["family"][0] | {"fps": {"edge": FPS, "server": 500}}]}
}
CLOUD, EMPTY = {"device": "server"}, {"memory_mb": 0}


def start(places, links, repository="cloud", **options):
    return nodes(sites(places, links, repository, slot_seconds=1), catalog=SMALL, **options)


def send(cluster, entry, rps, warmup=5, duration=10):
    return load(cluster.url(entry), rps, warmup, duration, f"--entry={entry}")


def sibling():
    shop = {"memory_mb": 100, "replicas": 2}
    with start({"shop": shop, "cloud": CLOUD}, [("shop", "cloud", 400)]) as cluster:
        report = send(cluster, "shop-1", 1.5 * FPS, warmup=8)
    print(f"1.5 times one node's capacity: {report['served_by']}; {describe(report)}")


def growth():
    for count in (1, 2, 4, 8):
        places = {"shop": EMPTY, "metro": {"memory_mb": 100, "replicas": count}, "cloud": CLOUD}
        with start(places, [("shop", "metro", 2), ("metro", "cloud", 2000)]) as cluster:
            served = send(cluster, "shop", 1.2 * FPS * count, warmup=8)["served_by"]
        rps = sum(n for name, n in served.items() if name != "cloud") / 10
        print(
            f"{count} replicas: {rps:.0f} rps, {rps / count / FPS:.0%} of their devices", flush=True
        )


def failover():
    places, links = (
        {"shop": EMPTY, "east": CLOUD, "west": CLOUD},
        [("shop", "east", 20), ("shop", "west", 40)],
    )
    with start(places, links, ["east", "west"]) as cluster:
        threading.Timer(6, cluster.kill, ["east"]).start()
        report = send(cluster, "shop", 100, warmup=0)
    print(f"the first repository killed: {report['served_by']}; {describe(report)}")


def upgrade():
    with start(
        {"shop": EMPTY, "cloud": CLOUD | {"replicas": 2}}, [("shop", "cloud", 20)]
    ) as cluster:

        def roll():
            for name in ("cloud-1", "cloud-2"):
                cluster.processes[name].terminate()
                cluster.processes[name].wait()
                cluster.start(name)
                cluster.wait_ready(name)
                until(lambda: all(peer["up"] for peer in cluster.status("shop")["upstream"]))

        (rolling := threading.Timer(3, roll)).start()
        report = send(cluster, "shop", 100, warmup=0, duration=12)
        rolling.join()
    print(f"a rolling restart: {describe(report)}")


for part in (sibling, growth, failover, upgrade):
    part()
