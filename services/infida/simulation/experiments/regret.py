"""How far INFIDA stays behind the best static allocation as time passes."""

import math

import numpy as np
from matplotlib.figure import Figure

from infida.simulation.experiments import charts
from infida.simulation.experiments.experiment import Claim, Experiment, Row, Table
from infida.simulation.experiments.runs import Measurement, Run, Scale
from infida.simulation.policies import PolicyChoice
from infida_base.workloads.traffic import Popularity

ALPHAS = (1, 4)
GUARANTEED_SHARE = 1 - 1 / math.e


def _runs(scale: Scale) -> list[Run]:
    rates = [PolicyChoice("infida", 1e-4), PolicyChoice("infida", "theorem")]
    return scale.runs("paper-2", ["infida", *rates, "optimal"], Popularity.FIXED, ALPHAS)


def _rows(run: Run, measured: Measurement) -> list[Row]:
    result = measured.result
    gains = result.gains_ms.cumsum() / result.requests.cumsum()
    return [{"slot": slot, "gain_so_far_ms": gain} for slot, gain in enumerate(gains.tolist())]


def _draw(figure: Figure, table: Table) -> None:
    row = charts.panels(figure, len(ALPHAS), "Slot", "Regret so far, ms a request")
    for axes, (alpha, runs) in zip(row, table.by("alpha").items(), strict=True):
        policies = runs.by("policy")
        best = policies.pop("optimal")
        colours = charts.BLUE, charts.GREEN, charts.RED
        for colour, (policy, rows) in zip(colours, policies.items(), strict=True):
            regrets = Table(
                {"slot": ours["slot"], "regret": top["gain_so_far_ms"] - ours["gain_so_far_ms"]}
                for top, ours in zip(best, rows, strict=True)
            )
            charts.line(axes, regrets, "slot", "regret", color=colour, label=policy)
        allowed = (1 - GUARANTEED_SHARE) * np.array(best.means("gain_so_far_ms", by="slot"))
        axes.plot(allowed, "--", color="0.35", linewidth=1, label="1/e of the optimum")
        axes.set_title(f"alpha {alpha}")
        axes.set_ylim(bottom=0)
    charts.legend(figure, row[0])


def _claims(table: Table) -> list[Claim]:
    last = table.where(slot=table[-1]["slot"]).by("policy")

    def shares(policy: str) -> list[float]:
        gains, best = (last[name].means("gain_so_far_ms", "alpha") for name in (policy, "optimal"))
        return [gain / top for gain, top in zip(gains, best, strict=True)]

    def worded(policy: str) -> str:
        return " and ".join(f"{share:.0%}" for share in shares(policy))

    return [
        Claim(
            "In time INFIDA earns at least 1 − 1/e (63%) of the best static allocation's gain.",
            f"{worded('infida')} at alpha 1 and 4 with the default rate; with the theorem's own "
            f"rate, {worded('infida --eta theorem')} after {table[-1]['slot'] + 1} slots.",
            min(shares("infida")) >= GUARANTEED_SHARE,
        )
    ]


REGRET = Experiment(
    "regret",
    "Regret against time",
    "The gain lost to the optimal allocation since the start, for each request so far. Below the "
    "dashed line the paper's (1 − 1/e)-regret is negative. Topology II, fixed popularity.",
    _runs,
    _draw,
    _claims,
    _rows,
)
