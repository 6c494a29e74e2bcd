"""infida, and what a sensible engineer would build instead, each with the settings to try."""

from itertools import product

from benchmarks.worth.chain import System
from benchmarks.worth.footage import LARGE
from benchmarks.worth.shops import PROFILES, true_costs

SMALL = [name for name in PROFILES if name.startswith("tiny")]
OURS, ESCALATING = "infida", "infida with escalate"
EDGE, CLOUD, THRESHOLD = "The edge alone", "The cloud alone", "A tuned threshold"
LABELLED = "Tiles set from the labels"
INFIDA = {
    OURS: System("audit: 0.01", {"audit": 0.01}),
    ESCALATING: System("audit: 0.01, escalate", {"audit": 0.01, "escalate": True}),
}


def edge_alone():
    return [System(name, {"stay_at_site": True}, (name,)) for name in SMALL]


def others(footage, scenes, edge):
    """`edge` is the best of `edge_alone`. With an alpha of 0, the quickest answer wins."""
    nearest = {"alpha": 0, "keep_most_accurate": True}
    return {
        CLOUD: [
            System(name, {"variants": [name]}, shop_mb=0)
            for name in (SMALL[-1], "detr-416p", LARGE)
        ],
        THRESHOLD: [
            System(f"doubt {doubt}, {rps:g} a second", nearest, edge.holds, doubt=(doubt, rps))
            for doubt, rps in product((0.3, 0.6, 1, 2, 4), (2, 4, 100))
        ],
        LABELLED: [_with_tiles_from_labels(footage, scenes, name) for name in SMALL],
    }


def _with_tiles_from_labels(footage, scenes, variant):
    def pays(scene):
        costs = true_costs(footage, scene)
        return costs[variant, True, False] < costs[variant, False, False]

    tiled = tuple(filter(pays, dict.fromkeys(scenes)))
    setting = f"{variant}, with tiles for {', '.join(tiled) or 'none'}"
    return System(setting, {"stay_at_site": True}, (variant,), tiled=tiled)
