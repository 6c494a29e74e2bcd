"""Runs the benchmarks one after another: `python -m benchmarks [NAME ...]`."""

import os
import subprocess
import sys

from infida_models.runtime.devices import usable_cores
from tests import weights

NAMES = (
    "clients",
    "peers",
    "frames",
    "hop",
    "keys",
    "release",
    "overload",
    "batches",
    "footprint",
    "narrow_links",
    "sites",
    "fleet",
    "worth",
    "survey",
    "escalation",
    "priority",
    "rehearsal",
    "mechanisms",
    "skipping",
    "counting",
    "cameras",
    "tiles",
    "built_in",
    "int8",
    "scores",
    "simulator",
    "placement",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"unknown benchmark {', '.join(unknown)}; use some of: {' '.join(NAMES)}")
print(f"{usable_cores()} cores, Python {sys.version}")
weights.provide()
os.environ.setdefault("INFIDA_HOME", str(weights.HOME))
failed = []
for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"did not finish: {', '.join(failed)}" if failed else 0)
