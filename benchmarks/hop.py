"""What one forwarding hop adds: the same request sent straight and by way of a node, in turn."""

import time
from statistics import median

import uvloop

from benchmarks.driving import NO_WORK, nodes
from infida_base.http.client import HttpClient
from tests.live import JPEG, chain


async def measure(cluster):
    origins = {name: HttpClient(cluster.url(name)) for name in ("cloud", "edge")}
    times = {name: [] for name in origins}
    for _ in range(5000):
        for name, origin in origins.items():
            began = time.perf_counter()
            status, _ = await origin.request(origin.message(b"POST", b"/infer", JPEG))
            times[name].append((time.perf_counter() - began) * 1000)
            assert status == 200
    direct, forwarded = median(times["cloud"]), median(times["edge"])
    print(
        f"median {direct:.3f} ms direct, {forwarded:.3f} forwarded: {forwarded - direct:.3f} a hop"
    )


network = chain(rtts=(1,), memory_mb=0, inject_rtt=False, slot_seconds=2)
with nodes(network, catalog=NO_WORK) as cluster:
    uvloop.run(measure(cluster))
