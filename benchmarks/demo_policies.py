"""Measured cost a request in the real `demo` under each policy, at a light and a heavy load.

The loads are shares of what the cloud can serve alone, since that differs between machines.
"""

from benchmarks.driving import load, saturate, up
from infida_loadgen.payloads import default_payload

LOADS = {"light": 0.2, "heavy": 0.9}

with up("demo", "--policy=repository") as demo:
    cloud = f"http://127.0.0.1:{demo.base_port + 4}/infer"
    capacity = saturate(cloud, default_payload(emulated=False), 4, 8)
for policy in ("infida-stable", "infida", "lru", "repository"):
    with up("demo", f"--policy={policy}") as demo:
        for name, share in LOADS.items():
            report = load(demo.url, share * capacity, 10, 20)
            print(
                f"{policy}, {name} ({share * capacity:.1f} rps): cost {report['cost_ms']} ms, "
                f"latency {report['latency_ms']['mean']} ms, accuracy {report['accuracy']}, "
                f"{report['ok'] / report['scheduled']:.1%} answered",
                flush=True,
            )
