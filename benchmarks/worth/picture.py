"""The picture of what the network is worth."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.worth.chain import Result
from benchmarks.worth.shops import GROUPS
from benchmarks.worth.systems import CLOUD, EDGE, LABELLED, OURS, THRESHOLD
from tests.live import ROOT

PATH = ROOT / "docs/images/worth.png"
_COLOURS = {OURS: "C0", LABELLED: "0.55", THRESHOLD: "0.78", CLOUD: "0.78", EDGE: "0.78"}


def draw(results):
    by_load = results[next(iter(GROUPS))]
    figure = Figure(figsize=(10, 2.7), layout="constrained")
    panels = figure.subplots(1, len(by_load), sharey=True)
    for axes, (fps, rows) in zip(panels, by_load.items(), strict=True):
        means = [Result(*np.mean(rows[name]["runs"], axis=0)) for name in _COLOURS]
        bars = axes.barh([*_COLOURS], [mean.ap for mean in means], color=[*_COLOURS.values()])
        axes.bar_label(bars, [f"{m.ap:.0f} in {m.latency_ms:.0f} ms" for m in means], padding=4)
        axes.set(
            title=f"{fps} frames a second at each shop", xlim=(0, 112), xticks=range(0, 81, 20)
        )
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.supxlabel("AP of what clients got, and their mean wait: a motorway, a mall and a campus")
    figure.savefig(PATH, dpi=110)
