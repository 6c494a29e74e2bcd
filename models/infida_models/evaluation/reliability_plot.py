"""Plotting how often answers are right against their score, before and after calibration.

Each variant has one panel.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from infida_base.files import replacing
from infida_models.evaluation.calibrating import Fit
from infida_models.evaluation.plot import BLUE, GREY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 3


def plot_reliability(fits: Mapping[str, Fit], path: Path) -> None:
    from matplotlib.figure import Figure

    columns, rows = min(len(fits), _MOST_COLUMNS), math.ceil(len(fits) / _MOST_COLUMNS)
    figure = Figure(figsize=(4.2 * columns, 4.2 * rows), dpi=130, layout="constrained")
    for position, (name, fit) in enumerate(fits.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        axes.set_title(name, loc="left", parse_math=False)
        _panel(axes, fit)
    with replacing(path) as scratch:
        figure.savefig(scratch)


def _panel(axes: "Axes", fit: Fit) -> None:
    axes.plot([0, 1], [0, 1], ":", color="black", linewidth=1)
    for bins, colour, label in ((fit.before, GREY, "own scores"), (fit.after, BLUE, "calibrated")):
        axes.plot(bins.scores, bins.targets, color=colour, label=f"{label}, error {bins.error:.3f}")
        # A dot's area shows how many answers it stands for.
        axes.scatter(bins.scores, bins.targets, 8 + 300 * bins.counts / bins.counts.sum(), colour)
    reference = fit.calibration.matched_to
    target = f"Score of {reference} at that rank" if reference else "Share that is right"
    axes.set_ylabel(target, parse_math=False)
    axes.set(xlabel="Score", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper left", frameon=False, fontsize=9)
