"""What the network is worth: the AP and the latency of what the clients of a small chain got.

`docs/worth.md` has the method. Only the live part depends on the machine's speed and load.

Arguments: only these of the parts `chain`, `problems`, `live` and `draw`. With `reuse`, the models'
answers of the last run are replayed, which saves a quarter of an hour.
"""

import json
import sys
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.worth import live, problems, systems
from benchmarks.worth.chain import LOADS, Result, run
from benchmarks.worth.footage import LARGE, footage
from benchmarks.worth.picture import draw
from benchmarks.worth.scoring import check_against_coco
from benchmarks.worth.shops import ALPHA, GROUPS, cameras_of, true_costs
from benchmarks.worth.systems import EDGE, INFIDA, OURS

SEEDS = (1, 2, 3)
PARTS = ("chain", "problems", "live", "draw")
SAVED = Path(__file__).with_name("results.json")
_shared = {}


def _run(scenes, system, loads, seed):
    return run(_shared["footage"], cameras_of(scenes), system, loads, seed)


def _is_raised(*case):
    return problems.is_raised(_shared["footage"], *case)


def _row(system, results):
    return {"setting": system.setting, "runs": np.round(results, 3).tolist()}


def baselines(pool, scenes, fps):
    """Return each baseline's results with its best setting, which is chosen on another seed."""

    def best(settings):
        runs = pool.starmap(_run, [(scenes, each, [fps], 0) for each in settings], 1)
        return min(zip(settings, runs, strict=True), key=lambda pair: pair[1][0][0].cost_ms)[0]

    chosen = {EDGE: best(systems.edge_alone())}
    others = systems.others(_shared["footage"], scenes, chosen[EDGE])
    chosen |= {name: best(settings) for name, settings in others.items()}
    jobs = [(scenes, system, [fps], seed) for system in chosen.values() for seed in SEEDS]
    runs = iter(pool.starmap(_run, jobs, 1))
    return {
        name: _row(system, [next(runs)[0][0] for _ in SEEDS]) for name, system in chosen.items()
    }


def measure(pool, scenes):
    """Return the rows of each load, by system."""
    jobs = [(scenes, system, LOADS, seed) for system in INFIDA.values() for seed in SEEDS]
    runs, rows = iter(pool.starmap(_run, jobs, 1)), {fps: {} for fps in LOADS}
    for name, system in INFIDA.items():
        by_seed = [next(runs) for _ in SEEDS]
        for position, fps in enumerate(LOADS):
            rows[fps][name] = _row(system, [each[position][0] for each in by_seed])
        if name == OURS:
            report_choices(scenes, [each[0][1] for each in by_seed])
    for fps in LOADS:
        rows[fps] |= baselines(pool, scenes, fps)
        report(fps, rows[fps])
    return rows


def report_choices(scenes, by_seed):
    print("Each camera's choice at the lowest load, and its cost over the best, in points of AP")
    cameras = cameras_of(scenes)
    for scene in dict.fromkeys(scenes):
        costs = true_costs(_shared["footage"], scene)
        best = min(costs, key=costs.get)
        made = [
            c for each in by_seed for c, at in zip(each, cameras, strict=True) if at.scene == scene
        ]
        told = (
            f"{choice} in {made.count(choice)} (+{(costs[choice] - costs[best]) / ALPHA:.1f})"
            for choice in dict.fromkeys(made)
        )
        print(f"  {scene}: {'; '.join(told)}. The best is {best}")


def report(fps, rows):
    means = {name: Result(*np.mean(row["runs"], axis=0)) for name, row in rows.items()}
    spreads = {name: Result(*np.ptp(row["runs"], axis=0)).cost_ms for name, row in rows.items()}
    print(f"{fps} frames a second at each shop: mean of {len(SEEDS)} runs (highest less lowest)")
    for name, mean in means.items():
        lead, spread = mean.cost_ms - means[OURS].cost_ms, max(spreads[name], spreads[OURS])
        verdict = "level" if abs(lead) <= spread else "costs more" if lead > 0 else "COSTS LESS"
        print(
            f"  {name:26} {mean.latency_ms:4.0f} ms, AP {mean.ap:.1f}, cost {mean.cost_ms:4.0f} "
            f"({spreads[name]:.0f}), {mean.core_ms:5.1f} ms of a core, {mean.refused:.0%} refused, "
            f"{mean.sent_up:.0%} sent up, near cameras {mean.near_helped:.0%} tiled or sent up; "
            f"{verdict * (name != OURS)}; {rows[name]['setting']}",
            flush=True,
        )


def main(words):
    if unknown := words - {*PARTS, "reuse"}:
        sys.exit(f"unknown argument {min(unknown)}; use some of: {' '.join(PARTS)} reuse")
    parts = words - {"reuse"} or set(PARTS)
    if parts - {"draw"}:
        found = _shared["footage"] = footage("reuse" in words)
        for frames in found.frames.values():
            check_against_coco(frames, [found.found[LARGE, True, each.image] for each in frames])
    with get_context("fork").Pool() as pool:
        if "chain" in parts:
            results = {}
            for group, scenes in GROUPS.items():
                print(f"\n== {group}", flush=True)
                results[group] = measure(pool, scenes)
            SAVED.write_text(json.dumps(results) + "\n")
        for case in problems.CASES if "problems" in parts else ():
            raised = pool.starmap(_is_raised, [(*case, seed) for seed in problems.SEEDS])
            print("{} on {}: a problem in {} of {}".format(*case, sum(raised), len(raised)))
    if "live" in parts:
        live.run(_shared["footage"])
    if parts & {"chain", "draw"}:
        draw(json.loads(SAVED.read_text()))


if __name__ == "__main__":
    main(set(sys.argv[1:]))
