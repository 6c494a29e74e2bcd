"""Where each policy lands between latency and inaccuracy on the small topology."""

from matplotlib.figure import Figure

from infida.simulation.experiments import charts
from infida.simulation.experiments.experiment import Claim, Experiment, Table
from infida.simulation.experiments.runs import COMPARED, PAPER_RPS
from infida_base.workloads.traffic import Popularity

RATES = (PAPER_RPS, 10_000)


def _draw(figure: Figure, table: Table) -> None:
    labels = "Mean inaccuracy, 100 − mAP", "Mean latency, ms"
    row = charts.panels(figure, len(RATES), *labels, sharex=True, sharey=True)
    for axes, (rps, runs) in zip(row, table.by("rps").items(), strict=True):
        for policy, rows in runs.by("policy").items():
            points = rows.means("inaccuracy", by="alpha"), rows.means("latency_ms", by="alpha")
            axes.plot(*points, label=policy, markersize=4, linewidth=1, **charts.STYLES[policy])
        for alpha, rows in runs.where(policy="infida").by("alpha").items():
            point = rows.mean("inaccuracy"), rows.mean("latency_ms")
            axes.annotate(f"α {alpha:g}", point, (6, 4), textcoords="offset points", size=8)
        axes.set_title(f"{rps:,} requests a second")
        axes.margins(0.08)
    charts.legend(figure, row[0])


def _claims(table: Table) -> list[Claim]:
    settings = [rows for runs in table.by("rps").values() for rows in runs.by("alpha").values()]

    def wins(policy: str) -> int:
        return sum(
            rows.where(policy=policy).mean("ntag")
            > max(rows.where(policy=p).mean("ntag") for p in ("olag", "static-greedy"))
            for rows in settings
        )

    online, offline = wins("infida"), wins("infida-offline")
    return [
        Claim(
            "On Topology II, INFIDA and offline INFIDA always give the best latency and accuracy.",
            f"by the cost that weighs the two, INFIDA beats both greedy policies at {online} of "
            f"{len(settings)} settings and offline INFIDA at {offline}.",
            online == offline == len(settings),
        )
    ]


TRADEOFF = Experiment(
    "latency-vs-inaccuracy",
    "Latency against inaccuracy",
    "One point for each alpha, marked on INFIDA's line; lower and further left is better. "
    "Topology II, fixed popularity.",
    lambda scale: scale.runs("paper-2", COMPARED, Popularity.FIXED, scale.alphas, RATES),
    _draw,
    _claims,
)
