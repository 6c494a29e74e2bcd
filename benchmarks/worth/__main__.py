"""What the network is worth: the AP and the latency of what the clients of a small chain got.

`docs/worth.md` has the method. The results do not depend on the machine's speed or load.
`--draw` only draws the picture again, from the saved results.
"""

import json
import sys
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.worth import systems
from benchmarks.worth.answers import record
from benchmarks.worth.chain import LOADS, PROFILES, Result, run
from benchmarks.worth.picture import draw
from benchmarks.worth.systems import CATALOG, OURS, UNLIMITED

SEEDS = (1, 2, 3)
EDGE, NO_LIMIT = "Best model at each edge", "Cloud with no limit"
SAVED = Path(__file__).with_name("results.json")
_shared = {}


def _run(system, fps, seed):
    return run(_shared["recording"], system, fps, seed)


def measure(pool, fps):
    """By system: its best setting, which is chosen on another seed, and each seed's result."""

    def best(settings):
        results = pool.starmap(_run, [(each, fps, 0) for each in settings], 1)
        return min(zip(settings, results, strict=True), key=lambda pair: pair[1].cost_ms)[0]

    edge = best(systems.edge_alone())
    chosen = systems.INFIDA | {EDGE: edge}
    chosen |= {name: best(settings) for name, settings in systems.others(edge).items()}
    chosen[NO_LIMIT] = UNLIMITED
    results = iter(
        pool.starmap(_run, [(s, fps, seed) for s in chosen.values() for seed in SEEDS], 1)
    )
    return {
        name: {
            "setting": system.setting,
            "runs": [np.round(next(results), 3).tolist() for _ in SEEDS],
        }
        for name, system in chosen.items()
    }


def report(fps, rows):
    means = {name: Result(*np.mean(row["runs"], axis=0)) for name, row in rows.items()}
    spreads = {name: Result(*np.ptp(row["runs"], axis=0)) for name, row in rows.items()}
    ours, limitless, by_catalog = means[OURS], means[NO_LIMIT], means[CATALOG]
    print(f"\n{fps} frames a second at each shop: mean of {len(SEEDS)} runs (highest less lowest)")
    for name, mean in means.items():
        lead, spread = mean.cost_ms - ours.cost_ms, max(spreads[n].cost_ms for n in (name, OURS))
        verdict = "level" if abs(lead) <= spread else "costs more" if lead > 0 else "COSTS LESS"
        if mean.latency_ms < ours.latency_ms and mean.ap > ours.ap:
            verdict += ", BETTER ON BOTH AXES"
        print(
            f"  {name:33} {mean.latency_ms:5.0f} ms ({spreads[name].latency_ms:.0f}), "
            f"AP {mean.ap:.1f} ({spreads[name].ap:.1f}), cost {mean.cost_ms:.0f} "
            f"({spreads[name].cost_ms:.0f}), {mean.refused:.0%} refused; "
            f"{verdict * (name != OURS)}; {rows[name]['setting']}"
        )
    print(
        f"  Of the cloud with no limit: {ours.ap / limitless.ap:.1%} of its AP, "
        f"{ours.cloud_runs / limitless.cloud_runs:.0%} of its inferences, "
        f"{ours.uplink_mb / limitless.uplink_mb:.0%} of its bytes\n"
        f"  Easy shops, with audits and without: {ours.easy_local:.1%} and "
        f"{by_catalog.easy_local:.1%} local, {ours.easy_core_ms:.1f} and "
        f"{by_catalog.easy_core_ms:.1f} ms of a core a frame, AP {ours.easy_ap:.1f} and "
        f"{by_catalog.easy_ap:.1f}",
        flush=True,
    )


def main():
    if sys.argv[1:] != ["--draw"]:
        _shared["recording"], results = record(PROFILES), {}
        with get_context("fork").Pool() as pool:
            for fps in LOADS:
                results[fps] = measure(pool, fps)
                report(fps, results[fps])
        SAVED.write_text(json.dumps(results) + "\n")
    draw(json.loads(SAVED.read_text()))


if __name__ == "__main__":
    main()
