"""What the weight of accuracy does to the service, and to each policy's gain."""

from itertools import pairwise

from matplotlib.figure import Figure

from infida.simulation.experiments import charts
from infida.simulation.experiments.allocation import ALPHAS
from infida.simulation.experiments.experiment import Claim, Experiment, Table, listing
from infida.simulation.experiments.runs import COMPARED, Run, Scale
from infida_base.workloads.traffic import Popularity

NETWORKS = {"paper-1": "Topology I", "paper-2": "Topology II"}


def _service_runs(scale: Scale) -> list[Run]:
    return scale.runs("paper-1", ["infida"], Popularity.FIXED, sorted({0, *scale.alphas, *ALPHAS}))


def _draw_service(figure: Figure, table: Table) -> None:
    row = charts.panels(figure, 2, "alpha", "Mean latency, ms", "Mean inaccuracy, 100 − mAP")
    for axes, column in zip(row, ("latency_ms", "inaccuracy"), strict=True):
        charts.line(axes, table, "alpha", column, **charts.STYLES["infida"])


def _service_claims(table: Table) -> list[Claim]:
    latency = table.means("latency_ms", "alpha")
    inaccuracy = table.means("inaccuracy", "alpha")
    alphas = table.distinct("alpha")
    return [
        Claim(
            "As alpha rises, latency climbs from a few milliseconds and inaccuracy falls.",
            f"from alpha {alphas[0]} to {alphas[-1]}, latency goes from {latency[0]:.1f} to "
            f"{latency[-1]:.1f} ms "
            f"and inaccuracy from {inaccuracy[0]:.1f} to {inaccuracy[-1]:.1f}.",
            latency[0] < 10
            and latency == sorted(latency)
            and inaccuracy == sorted(inaccuracy, reverse=True),
        )
    ]


def _gain_runs(scale: Scale) -> list[Run]:
    # These are the longest runs, so they leave out the outermost values.
    alphas = [alpha for alpha in scale.alphas if 1 <= alpha <= 5]
    return [
        run for name in NETWORKS for run in scale.runs(name, COMPARED, Popularity.SLIDING, alphas)
    ]


def _draw_gain(figure: Figure, table: Table) -> None:
    row = charts.panels(figure, 2, "alpha", charts.NTAG, sharey=True)
    for axes, (network, rows) in zip(row, table.by("network").items(), strict=True):
        charts.compare_ntag(axes, rows, "alpha")
        axes.set_title(NETWORKS[network])
    row[0].set_ylim(bottom=0)
    charts.legend(figure, row[0])


def _gain_claims(table: Table) -> list[Claim]:
    curves = {
        policy: [rows.means("ntag", by="alpha") for rows in runs.by("network").values()]
        for policy, runs in table.by("policy").items()
    }

    def leads(policy: str, other: str, paper: str) -> Claim:
        pairs = zip(curves[policy], curves[other], strict=True)
        ratios = [a / b - 1 for pair in pairs for a, b in zip(*pair, strict=True)]
        wins = sum(ratio > 0 for ratio in ratios)
        ours = (
            f"it is ahead at {wins} of {len(ratios)} settings; "
            f"the difference runs from {min(ratios):+.1%} to {max(ratios):+.1%}."
        )
        return Claim(paper, ours, wins == len(ratios))

    first, second = curves["infida"]
    return [
        Claim(
            "Gain falls as alpha rises.",
            f"INFIDA's NTAG is {listing(first)} on Topology I and {listing(second)} on II, "
            f"at alpha {listing(table.distinct('alpha'), 'g')}.",
            all(a > b for curve in (first, second) for a, b in pairwise(curve)),
        ),
        leads("infida", "olag", "Under sliding popularity INFIDA gains more than OLAG."),
        leads("infida-offline", "static-greedy", "Offline INFIDA always beats static greedy."),
    ]


SERVICE = Experiment(
    "service-vs-alpha",
    "Latency and inaccuracy against alpha",
    "The mean request under INFIDA. Topology I, fixed popularity.",
    _service_runs,
    _draw_service,
    _service_claims,
)
GAIN = Experiment(
    "ntag-vs-alpha",
    "Gain against alpha",
    "Sliding popularity. No policy can pass the LP bound, which may change its models at each "
    "shift and hold fractions of them.",
    _gain_runs,
    _draw_gain,
    _gain_claims,
)
