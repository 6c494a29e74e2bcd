"""Runs the benchmarks one after another: `python -m benchmarks [NAME ...]`."""

import subprocess
import sys

from infida_models.runtime.devices import usable_cores

NAMES = (
    "clients",
    "peers",
    "frames",
    "hop",
    "paper_load",
    "release",
    "overload",
    "footprint",
    "agreement",
    "demo_policies",
    "recovery",
    "narrow_links",
    "sites",
    "skipping",
    "cameras",
    "deepstack",
    "dashboard",
    "int8",
    "importing",
    "simulator",
    "placement",
    "soak",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"unknown benchmark {', '.join(unknown)}; use some of: {' '.join(NAMES)}")
print(f"{usable_cores()} cores, Python {sys.version}")
failed = []
for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"did not finish: {', '.join(failed)}" if failed else 0)
