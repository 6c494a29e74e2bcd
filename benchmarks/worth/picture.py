"""The picture of what the network is worth."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.worth.chain import ALPHA, Result
from benchmarks.worth.systems import OURS
from tests.live import ROOT

PATH = ROOT / "docs/images/worth.png"
_MOST_MS, _LEAST_AP = 300, 70
_MARKERS = "oosDv^Px"
_COLOURS = ["black", "grey", "C0", "C1", "C2", "C4", "C3", "C7"]


def draw(results):
    figure = Figure(figsize=(10, 4.1), layout="constrained")
    panels = figure.subplots(1, len(results), sharex=True, sharey=True)
    for axes, (fps, rows) in zip(panels, results.items(), strict=True):
        for (name, row), marker, colour in zip(rows.items(), _MARKERS, _COLOURS, strict=True):
            runs = Result(*np.transpose(row["runs"]))
            x, y = runs.latency_ms.mean(), runs.ap.mean()
            errors = [
                [[m - each.min()], [each.max() - m]]
                for m, each in ((x, runs.latency_ms), (y, runs.ap))
            ]
            face = colour if name == OURS else "none"
            style = {"color": colour, "markerfacecolor": face, "markersize": 8, "mew": 1.6}
            axes.errorbar(x, y, *np.abs(errors[::-1]), marker, label=name, elinewidth=1, **style)
            if x > _MOST_MS or y < _LEAST_AP:
                text = f"{name}: {x:.0f} ms, AP {y:.0f} ↘"
                axes.text(0.98, 0.03, text, color=colour, ha="right", transform=axes.transAxes)
            if name == OURS:
                label = "The same cost as infida"
                axes.axline((x, y), slope=1 / ALPHA, color="black", lw=0.8, ls=":", label=label)
        axes.set(title=f"{fps} frames a second at each shop", xlabel="Mean latency (ms)")
        axes.set(xlim=(0, _MOST_MS), ylim=(_LEAST_AP, 84))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("AP of what clients got")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(
        *handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9, columnspacing=1
    )
    figure.savefig(PATH, dpi=110)
