"""The gain measured on live, emulated nodes against the simulator's, on `paper-2` at 1,000 rps."""

import json

from benchmarks.driving import describe, load, nodes, paper_2
from tests.live import infida

for compute in ("per-model", "shared"):
    with nodes(paper_2(compute=compute)) as cluster:
        simulated = json.loads(infida("simulate", cluster.source, "--rps=1000", "--json").stdout)
        report = load(cluster.url("station-1"), 1000, 30, 30)
    share = report["ntag"] / simulated["ntag"]
    print(
        f"{compute}: {share:.1%} of the simulated {simulated['ntag']:.2f}; {describe(report)}",
        flush=True,
    )
