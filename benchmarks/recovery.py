"""`paper-2` at 1,000 rps, with the middle node killed and then the next one frozen for 10 s."""

import csv
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import mean

from benchmarks.driving import describe, load, nodes, paper_2
from tests.live import until

WARMUP, SLOT, REPAIRED = 20, 2, 25

# At alpha 1 the stations serve nearly everything; at alpha 4 most requests cross the faults.
for alpha in (1, 4):
    with nodes(paper_2(alpha=alpha)) as cluster, ThreadPoolExecutor() as thread:
        table = cluster.folder / "seconds.csv"
        run = thread.submit(load, cluster.url("station-1"), 1000, WARMUP, 45, "--csv", table)
        until(lambda cluster=cluster: cluster.metric("station-1", "infida_requests_total"))
        time.sleep(WARMUP + 10)
        cluster.kill("metro")
        time.sleep(5)
        cluster.freeze("isp")
        time.sleep(10)
        cluster.thaw("isp")
        cluster.start("metro")
        report = run.result()
        rows = csv.DictReader(table.read_text().splitlines())
        ntag = {int(row["second"]): float(row["ntag"] or "nan") for row in rows}
    before = mean(ntag[second] for second in range(9))
    after = [mean(ntag[REPAIRED + SLOT * slot + s] for s in range(SLOT)) for slot in range(8)]
    print(f"alpha {alpha}: {describe(report)}; {report['shed']} shed, failed: {report['failures']}")
    print(
        f"  NTAG {before:.1f} before; by slot after the repair:",
        *(f"{a / before:.0%}" for a in after),
    )
