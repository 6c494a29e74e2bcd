"""INT8 against fp32 on this CPU, on one thread, in alternating rounds."""

import time
from pathlib import Path
from statistics import median

from benchmarks.peer_servers.detector import open_engine
from infida_loadgen.payloads import default_payload

flags = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
print(f"VNNI: {'vnni' in flags}")
for name in ("tiny-416p", "tiny-288p"):
    engines = [open_engine(variant, threads=1) for variant in (name, f"{name}-int8")]
    views, times = engines[0].prepare(default_payload(emulated=False)), ([], [])
    for _ in range(30):
        for engine, samples in zip(engines, times, strict=True):
            began = time.perf_counter()
            engine.run(views)
            samples.append((time.perf_counter() - began) * 1000)
    fp32, int8 = map(median, times)
    print(f"{name}: fp32 {fp32:.1f} ms, INT8 {int8:.1f} ms, {fp32 / int8:.2f} times")
