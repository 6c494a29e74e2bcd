"""infida, and what a sensible engineer would build instead, each with the settings to try."""

from itertools import product

from benchmarks.worth.answers import LARGE
from benchmarks.worth.chain import ALPHA, PROFILES, SHOP_MB, System

SMALL = [name for name in PROFILES if name.startswith("tiny")]
BEST = [SMALL[-1], "detr-416p", LARGE]
OURS, CATALOG = "infida", "infida without audits"
UNLIMITED = System(LARGE, {"variants": [LARGE]}, shop_mb=0, unlimited=True)
# Audits need some minutes to settle. The others need only load their models.
INFIDA = {
    OURS: System("escalate, audit: 0.1", {"escalate": True, "audit": 0.1}, quiet_seconds=900),
    CATALOG: System("escalate", {"escalate": True}),
}


def edge_alone():
    """The engineer knows the easy shops, and that the smallest model does best there."""
    return [
        System(
            f"at the hard shops {people} for people, and {objects} for objects",
            {"stay_at_site": True},
            holds={
                "easy": [f"people/{SMALL[0]}"],
                "hard": [f"people/{people}", f"objects/{objects}"],
            },
        )
        for people, objects in product(SMALL, SMALL)
        if PROFILES[people][0] + PROFILES[objects][0] <= SHOP_MB
    ]


def others(edge):
    """`edge` is the best of `edge_alone`. With an alpha of 0, the quickest answer wins."""
    nearest = {"alpha": 0, "keep_most_accurate": True}
    held = [name.partition("/")[2] for models in edge.holds.values() for name in models]
    return {
        "Cloud alone": [System(v, {"variants": [v]}, shop_mb=0) for v in BEST],
        "Edge, with the cloud as overflow": [
            System(f"up to {top}", nearest | {"variants": sorted({*held, top})}, holds=edge.holds)
            for top in BEST
        ],
        "lru": [System(f"alpha {alpha}", {"alpha": alpha}, "lru") for alpha in (1, 3, 10, ALPHA)],
        "Fixed doubt threshold": [
            System(
                f"doubt {doubt}, {rps:g} a second", nearest, holds=edge.holds, doubt=(doubt, rps)
            )
            for doubt, rps in product((0.1, 0.3, 0.6, 1, 2), (2, 4, 100))
        ],
    }
