"""A real node at ten times its capacity, and the real `demo` at the paper's 7,500 rps."""

import psutil

from benchmarks.driving import describe, load, real_node, saturate, up
from infida_loadgen.payloads import default_payload

with real_node("tiny-416p") as node:
    url, process = node.url("cloud"), psutil.Process(node.processes["cloud"].pid)
    capacity = saturate(f"{url}/infer", default_payload(emulated=False), 4, 15)
    print(f"capacity {capacity:.1f} rps")
    for _ in range(3):
        report = load(url, 10 * capacity, 3, 12)
        share, resident = report["achieved_rps"] / capacity, process.memory_info().rss >> 20
        print(f"at ten times: {share:.0%} of capacity, {resident} MB; {describe(report)}")

with up("demo") as demo:
    for rate in (200, 7500):
        report = load(demo.url, rate, 10, 15)
        lost = f"{report['shed']:,} shed, {report['failed']:,} failed"
        print(f"demo at {rate:,}: {lost}; {describe(report)}")
