"""Drawing models less often: how much loading it saves, and how much gain it costs."""

from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from infida.simulation.experiments import charts
from infida.simulation.experiments.experiment import Claim, Experiment, Row, Table, listing
from infida.simulation.experiments.runs import Measurement, Run, Scale
from infida.simulation.policies import PolicyChoice
from infida_base.workloads.traffic import Popularity

# The paper's caption has 4, 8 and 16, and its text 4, 8 and 32.
PERIODS = (4, 8, 16, 32)


def _runs(scale: Scale) -> list[Run]:
    fixed = [PolicyChoice("infida", refresh=period) for period in PERIODS]
    stretching = PolicyChoice("infida", refresh=PERIODS[-1], stretch=scale.hour)
    return scale.runs("paper-1", ["infida", *fixed, stretching, "olag"], Popularity.SLIDING)


def _rows(run: Run, measured: Measurement) -> list[Row]:
    """Return a row for each slot, with NTAG and MU averaged from the start up to that slot."""
    result = measured.result
    elapsed = np.arange(1, run.slots + 1)
    ntag = (result.gains_ms / result.requests).cumsum() / elapsed
    loaded = result.loaded_mb.cumsum() / elapsed
    return [
        {"slot": slot, "ntag": ntag.item(slot), "mu_mb": loaded.item(slot)}
        for slot in range(run.slots)
    ]


def _draw(figure: Figure, table: Table) -> None:
    loading, gain = charts.panels(figure, 2, "Slot", "MU so far, MB a slot", "NTAG so far, ms")
    blues = colormaps["Blues"](np.linspace(1, 0.35, len(PERIODS) + 1))
    colours = [*blues, charts.RED, charts.ORANGE]
    for colour, (policy, rows) in zip(colours, table.by("policy").items(), strict=True):
        charts.line(loading, rows, "slot", "mu_mb", color=colour, label=policy)
        charts.line(gain, rows, "slot", "ntag", color=colour)
    loading.set_yscale("log", nonpositive="mask")
    # OLAG starts empty. Its first slots would stretch the axis and hide the other curves.
    top = max(row["ntag"] for row in table)
    gain.set_ylim(0.5 * top, 1.02 * top)
    charts.legend(figure, loading, columns=4)


def _claims(table: Table) -> list[Claim]:
    last = table.where(slot=table[-1]["slot"])
    *loading, _, _ = last.means("mu_mb", by="policy")
    *gains, stretched, olag = last.means("ntag", by="policy")
    return [
        Claim(
            "A longer refresh period loads less.",
            f"{listing(mb / 1000 for mb in loading)} GB a slot at periods of "
            f"{listing((1, *PERIODS), 'd')}.",
            all(shorter > longer for shorter, longer in pairwise(loading)),
        ),
        Claim(
            "Even with a long refresh period INFIDA ends up above OLAG.",
            f"NTAG ends at {listing(gains)} for those periods, and at {olag:.1f} for OLAG.",
            min(gains) > olag,
        ),
        Claim(
            "A period that stretches from 1 to 32 converges faster than a fixed 32.",
            f"NTAG ends at {stretched:.1f} against {gains[-1]:.1f}.",
            stretched > gains[-1],
        ),
    ]


REFRESH = Experiment(
    "refresh",
    "Loading and gain against the refresh period",
    "Both measures are averages from the start. Topology I, sliding popularity, alpha 1.",
    _runs,
    _draw,
    _claims,
    _rows,
)
