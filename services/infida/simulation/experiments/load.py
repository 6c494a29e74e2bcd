"""Each policy's gain as the request rate rises, under both popularity profiles."""

from matplotlib.figure import Figure

from infida.simulation.experiments import charts
from infida.simulation.experiments.experiment import Claim, Experiment, Table, about
from infida.simulation.experiments.runs import COMPARED, Run, Scale
from infida_base.workloads.traffic import Popularity

_PROFILES = (Popularity.FIXED, Popularity.SLIDING)

# A policy counts as worse only if its NTAG falls by at least this share.
NOTICEABLE = 0.02


def _runs(scale: Scale) -> list[Run]:
    return [
        run
        for popularity in _PROFILES
        for run in scale.runs("paper-1", COMPARED, popularity, rates=scale.rates)
    ]


def _draw(figure: Figure, table: Table) -> None:
    row = charts.panels(figure, 2, "Requests a second", charts.NTAG, sharey=True)
    for axes, (popularity, rows) in zip(row, table.by("popularity").items(), strict=True):
        charts.compare_ntag(axes, rows, "rps")
        axes.set_title(f"{popularity.capitalize()} popularity")
        axes.set_xticks(rows.distinct("rps"))
    charts.legend(figure, row[0])


def _claims(table: Table) -> list[Claim]:
    def ntag(policy: str, rps: int, popularity: str = "fixed") -> float:
        return table.where(policy=policy, rps=rps, popularity=popularity).mean("ntag")

    def sliding_loss(policy: str, name: str, paper: float) -> Claim:
        losses = [1 - ntag(policy, rps, "sliding") / ntag(policy, rps) for rps in rates]
        return Claim(
            f"Under sliding popularity {name} loses about {paper:.0%}.",
            f"it loses at most {max(losses):.1%} at any rate.",
            any(about(loss, paper) for loss in losses),
        )

    rates = table.distinct("rps")
    infida = ntag("infida", 7083)
    olag = ntag("olag", 7083)
    busy_olag = ntag("olag", 10_000)
    bound = table.where(rps=7083, popularity="fixed").mean("lp_bound")
    offline = ntag("infida-offline", 7083)
    steady = [ntag("infida", rps, popularity) for rps in rates for popularity in _PROFILES]
    return [
        Claim(
            "INFIDA is about 10% above OLAG at 7,083 rps.",
            f"{infida:.2f} against {olag:.2f} ({infida / olag - 1:+.1%}); "
            f"the LP bound is {bound:.2f}.",
            about(infida / olag - 1, 0.10),
        ),
        Claim(
            "Under fixed popularity INFIDA converges to offline INFIDA's gain.",
            f"{infida:.2f} against {offline:.2f} at 7,083 rps.",
            abs(infida / offline - 1) < NOTICEABLE,
        ),
        sliding_loss("infida-offline", "offline INFIDA", 0.08),
        sliding_loss("static-greedy", "static greedy", 0.30),
        Claim(
            "OLAG gets worse from 7,083 to 10,000 rps.",
            f"it goes from {olag:.2f} to {busy_olag:.2f} ({busy_olag / olag - 1:+.1%}).",
            busy_olag < olag * (1 - NOTICEABLE),
        ),
        Claim(
            "INFIDA keeps its gain across rates and both profiles.",
            f"it stays between {min(steady):.1f} and {max(steady):.1f}.",
            min(steady) > max(steady) * (1 - NOTICEABLE),
        ),
    ]


LOAD = Experiment(
    "ntag-vs-load",
    "Gain against load",
    "Topology I, alpha 1. The vertical axis does not start at zero.",
    _runs,
    _draw,
    _claims,
)
