"""The look that all figures share: a policy keeps its colour, and a band spans the seeds."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from infida.simulation.experiments.experiment import Table

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072b2"
SKY = "#56b4e9"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
STYLES: dict[str, dict[str, Any]] = {
    "infida": {"color": BLUE, "marker": "o"},
    "infida-offline": {"color": SKY, "marker": "s"},
    "olag": {"color": ORANGE, "marker": "^"},
    "static-greedy": {"color": GREEN, "marker": "v"},
}
NTAG = "NTAG, ms a request"


def panels(figure: Figure, count: int, x_label: str, *y_labels: str, **shared: Any) -> list[Axes]:
    row: list[Axes] = list(figure.subplots(1, count, squeeze=False, **shared)[0])
    for axes in row:
        axes.set_xlabel(x_label)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    for axes, label in zip(row, y_labels, strict=False):
        axes.set_ylabel(label)
    return row


def line(axes: Axes, table: Table, x: str, y: str, **style: Any) -> None:
    """Plot the mean of `y` at each `x`, with a band from the lowest seed to the highest."""
    groups = table.by(x)
    (drawn,) = axes.plot([*groups], table.means(y, by=x), markersize=4, **style)
    values = [[row[y] for row in group] for group in groups.values()]
    lows, highs = [*map(min, values)], [*map(max, values)]
    axes.fill_between([*groups], lows, highs, color=drawn.get_color(), alpha=0.15, linewidth=0)


def compare_ntag(axes: Axes, table: Table, x: str) -> None:
    for policy, rows in table.by("policy").items():
        line(axes, rows, x, "ntag", label=policy, **STYLES[policy])
    line(axes, table, x, "lp_bound", label="LP bound", color="0.35", linestyle="--", linewidth=1)


def legend(figure: Figure, axes: Axes, columns: int = 5) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
