"""Plotting accuracy against latency, with one panel for each family."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from infida_base.errors import InputError, require_extra
from infida_base.files import replacing
from infida_models.evaluation.choice import Point, choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUFFIXES = (".png", ".svg", ".pdf")
BLUE = "#1f6feb"
GREY = "#6e7781"


def check_plottable(path: Path) -> None:
    """Raise InputError if no plot can be drawn to `path`. Call this before the measurements."""
    require_extra("plots", "matplotlib", "drawing a plot")
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot draw to {path}; end the name in {', '.join(_SUFFIXES)}")


def plot(families: Mapping[str, Sequence[Point]], device: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5 * len(families)), dpi=130, layout="constrained")
    for position, (family, points) in enumerate(families.items(), 1):
        axes = figure.add_subplot(len(families), 1, position)
        axes.set_title(f"{family} on {device}", loc="left", parse_math=False)
        _panel(axes, sorted(points, key=lambda point: point.inference_ms))
    with replacing(path) as scratch:
        figure.savefig(scratch)


def _panel(axes: "Axes", points: Sequence[Point]) -> None:
    choices = {point: choice(point, points) for point in points}
    best = [point for point in points if choices[point].alphas]
    never = [point for point in points if choices[point].never]
    tight = [point for point in points if point not in best + never]
    for group, style, face, label in (
        (best, "o-", BLUE, "chosen at some alpha"),
        (tight, "o", "white", "chosen on a tight budget"),
        (never, "x", GREY, "never chosen"),
    ):
        if group:
            times = [p.inference_ms for p in group]
            accuracies = [p.accuracy for p in group]
            colour = GREY if group is never else BLUE
            axes.plot(times, accuracies, style, color=colour, markerfacecolor=face, label=label)
    for point in points:
        # The line rises from its first point, with free space to its left.
        on_line = point in best[1:]
        axes.annotate(
            f"{point.name}\n{point.memory_mb:.0f} MB",
            (point.inference_ms, point.accuracy),
            xytext=(-6, 4) if on_line else (6, -4),
            textcoords="offset points",
            ha="right" if on_line else "left",
            va="bottom" if on_line else "top",
            fontsize=8,
            parse_math=False,
        )
    axes.set(xlabel="Inference time for one image (ms)", ylabel="Accuracy (points)")
    axes.margins(x=0.25, y=0.15)
    axes.set_xlim(left=0)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
