"""What each mechanism of routing and placement is worth: its scenario, run with and without it.

`docs/mechanisms.md` has the method. The results do not depend on the machine's speed or load.
"""

import argparse
from statistics import mean

from benchmarks.mechanisms import placement, routing
from benchmarks.mechanisms.without import without

CASES = {case.mechanism: case for case in routing.CASES + placement.CASES}
HEADINGS = ("Mechanism", "Scenario", "Measure", "With", "Without", "Better with it in")


def cell(values, unit):
    digits = 1 if unit == "%" or (unit == " ms" and max(values) < 100) else 0
    middle, least, most = (f"{each(values):,.{digits}f}" for each in (mean, min, max))
    return f"{middle}{unit} ({least} to {most})"


def row(case, seeds):
    field, title, unit = case.measure
    runs = [case.run(seed) for seed in seeds]
    with without(case.mechanism):
        runs_without = [case.run(seed) for seed in seeds]
    ours, others = ([getattr(run, field) for run in each] for each in (runs, runs_without))
    wins = sum(a < b for a, b in zip(ours, others, strict=True))
    return (
        case.mechanism.capitalize(),
        f"{case.scenario} ({runs[0].method})",
        title,
        cell(ours, unit),
        cell(others, unit),
        f"{wins} of {len(seeds)} seeds",
    )


def show(cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"only these, of: {', '.join(CASES)}")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in CASES]:
        parser.error(f"unknown mechanism '{unknown[0]}'; use some of: {', '.join(CASES)}")
    show(HEADINGS)
    show(["---"] * len(HEADINGS))
    for name in arguments.names or CASES:
        show(row(CASES[name], arguments.seeds))


if __name__ == "__main__":
    main()
