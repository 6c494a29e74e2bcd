"""Which variants INFIDA holds on each tier, as accuracy gains weight."""

from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from infida.simulation.experiments.experiment import Claim, Experiment, Table, listing
from infida_base.workloads.traffic import Popularity

ALPHAS = (3, 4, 5)
# The paper's "small models" are the pruned and tiny ones, and 320p.
SMALL_BELOW_MAP = 60


def _draw(figure: Figure, table: Table) -> None:
    variants = Table(sorted(table, key=lambda row: row["accuracy"])).distinct("variant")
    tiers = table.distinct("tier")
    row = figure.subplots(1, len(ALPHAS), sharey=True)
    for axes, (alpha, rows) in zip(row, table.by("alpha").items(), strict=True):
        grid = np.zeros((len(tiers), len(variants)))
        for tier, held in rows.by("tier").items():
            for variant, seeds in held.by("variant").items():
                grid[tier, variants.index(variant)] = seeds.mean("copies")
        image = axes.imshow(grid, cmap="Blues", vmin=0, vmax=3, aspect="auto")
        for tier, column in np.argwhere(grid >= 0.05):
            copies = grid[tier, column]
            colour = "white" if copies > 1.8 else "black"
            axes.text(column, tier, f"{copies:.1f}", ha="center", va="center", size=7, color=colour)
        axes.set_title(f"alpha {alpha}")
        axes.set_xticks(range(len(variants)), variants, rotation=90)
    row[0].set_yticks(tiers, ["0, cloud", *map(str, tiers[1:-1]), f"{tiers[-1]}, edge"])
    row[0].set_ylabel("Tier")
    figure.colorbar(image, ax=row, label="Fractional copies a node")


def _claims(table: Table) -> list[Claim]:
    pinned = table.where(tier=0).distinct("variant")
    shares = []
    for rows in Table(row for row in table if row["tier"]).by("alpha").values():
        small = sum(row["copies"] for row in rows if row["accuracy"] < SMALL_BELOW_MAP)
        shares.append(small / sum(row["copies"] for row in rows))
    return [
        Claim(
            "The repository holds 512p at alpha 3 to 5.",
            f"it holds {' and '.join(pinned)}.",
            pinned == ["512p"],
        ),
        Claim(
            "Small models give way to accurate ones from alpha 3 to 5.",
            f"small models are {listing(shares, '.0%')} of the most popular task's copies.",
            all(before > after for before, after in pairwise(shares)),
        ),
    ]


ALLOCATION = Experiment(
    "allocation",
    "Fractional allocation by tier",
    "INFIDA's fractional copies of the most popular task's variants, by rising accuracy, on the "
    "nodes that its requests pass. Topology I, fixed popularity, the later half of the run.",
    lambda scale: scale.runs("paper-1", ["infida"], Popularity.FIXED, ALPHAS),
    _draw,
    _claims,
    lambda _, measured: [holding._asdict() for holding in measured.holdings],
)
