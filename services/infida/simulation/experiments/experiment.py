"""What an experiment is: some runs, a table made from them, a figure and the claims it tests."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from infida.simulation.experiments.runs import Measurement, Run, Scale

Row = dict[str, Any]


class Table(list[Row]):
    """The rows of an experiment's CSV file. Figures and claims are made from nothing else."""

    def where(self, **wanted: Any) -> "Table":
        return Table(row for row in self if wanted.items() <= row.items())

    def distinct(self, column: str) -> list[Any]:
        return list(dict.fromkeys(row[column] for row in self))

    def by(self, column: str) -> dict[Any, "Table"]:
        groups: dict[Any, Table] = {}
        for row in self:
            groups.setdefault(row[column], Table()).append(row)
        return groups

    def mean(self, column: str) -> float:
        return fmean(row[column] for row in self)

    def means(self, column: str, by: str) -> list[float]:
        return [group.mean(column) for group in self.by(by).values()]


class Claim(NamedTuple):
    paper: str
    ours: str
    holds: bool

    @property
    def verdict(self) -> str:
        return "reproduced" if self.holds else "not reproduced"


def about(ours: float, paper: float) -> bool:
    """Return whether our figure is within 50% of one that the paper gives only roughly."""
    return abs(ours - paper) <= paper / 2


def listing(values: Iterable[float], form: str = ".1f") -> str:
    return ", ".join(format(value, form) for value in values)


def totals(run: Run, measured: Measurement) -> list[Row]:
    """Return one row with the run's figures after its warm-up."""
    result = measured.result.since(run.warm_up)
    return [
        {
            "ntag": result.ntag,
            "lp_bound": measured.bound,
            "mu_mb": result.mu_mb,
            "latency_ms": result.latency_ms,
            "inaccuracy": result.inaccuracy,
            "ntag_with_warm_up": measured.result.ntag,
        }
    ]


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    caption: str
    runs: Callable[[Scale], list[Run]]
    draw: Callable[[Figure, Table], None]
    claims: Callable[[Table], list[Claim]]
    rows: Callable[[Run, Measurement], list[Row]] = totals

    def table(self, scale: Scale, measured: Mapping[Run, Measurement]) -> Table:
        return Table(
            _settings(run) | row
            for run in self.runs(scale)
            for row in self.rows(run, measured[run])
        )


def _settings(run: Run) -> Row:
    choice = run.policy
    # The label shows the options as they would be typed after `infida simulate --policy`.
    label = choice.name
    label += f" --eta {choice.eta}" if choice.eta else ""
    label += f" --refresh {choice.refresh}" if choice.refresh > 1 else ""
    label += f" --stretch {choice.stretch}" if choice.stretch else ""
    return {
        "network": run.network,
        "policy": label,
        "alpha": run.alpha,
        "rps": run.rps,
        "popularity": run.popularity.value,
        "seed": run.seed,
    }
