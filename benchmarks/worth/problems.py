"""How often a node says that answers are poor: for a blind model, and for a good one."""

from benchmarks.worth.chain import System, running
from benchmarks.worth.footage import LARGE
from benchmarks.worth.shops import NEAR, Camera

SEEDS = range(20)
CASES = [
    *(("tiny-224p-int8", scene) for scene in ("motorway-a", "motorway-b")),
    *(("tiny-416p-int8", scene) for scene in (*NEAR, "square-wide", "campus-far")),
]


def is_raised(footage, variant, scene, seed):
    """Return whether the shop has the problem at any full minute, until its audits have settled."""
    keys = {"audit": 0.01, "alpha": 1, "variants": [variant, LARGE]}
    cameras, problems = [Camera("shop", "camera", scene)], []
    with running(footage, cameras, System("", keys, (variant,)), seed) as chain:
        report = chain.world.machines["shop"].node.audits
        chain.settle(lambda: problems.extend(report.problems()))
    return bool(problems)
