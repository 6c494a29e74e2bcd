"""How the `infida models` commands show variants and their measurements."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from infida_models.catalog import Variant
from infida_models.evaluation.choice import Span, choice

if TYPE_CHECKING:
    from infida_models.authoring.profiling import Measured

_UNWRAPPED = 1000


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Headers that start with `>` head columns of numbers."""
    table = Table(box=None, pad_edge=False)
    for header in headers:
        justify: Any = "right" if header.startswith(">") else "left"
        table.add_column(header.removeprefix(">"), justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    console = Console() if Console().is_terminal else Console(width=_UNWRAPPED)
    console.print(Text(title, "bold"), table)


def size_of(variant: Variant) -> str:
    return "x".join(map(str, variant.input.size)) if variant.input else ""


def print_measured(families: Mapping[str, Sequence["Measured"]], device: str) -> None:
    headers = ("variant", ">accuracy", ">ms", ">fps", ">load ms", ">MB", "chosen")
    for family, measured in families.items():
        points = [each.point for each in measured]
        rows = [
            (
                each.variant.name,
                f"{each.variant.accuracy:.1f}" if each.variant.accuracy else "unknown",
                f"{each.profile.inference_ms:.1f}",
                f"{each.profile.capacity_rps:.1f}",
                f"{each.profile.load_ms:.0f}",
                f"{each.profile.memory_mb:.1f}",
                choice(each.point, points),
            )
            for each in sorted(measured, key=lambda each: each.profile.inference_ms)
        ]
        # Among one variant, or without accuracies, there is no choice to speak of.
        columns = len(headers) - (len(rows) == 1 or not all(point.accuracy for point in points))
        print_table(f"{family} on {device}", headers[:columns], (row[:columns] for row in rows))


def measured_as_json(measured: Sequence["Measured"]) -> list[dict[str, Any]]:
    points = [each.point for each in measured]
    return [
        {
            "name": each.variant.name,
            "accuracy": each.variant.accuracy,
            **asdict(each.profile),
            "alphas": _span(choice(each.point, points).alphas),
            "never_chosen": choice(each.point, points).never,
        }
        for each in measured
    ]


def _span(span: Span | None) -> list[float | None] | None:
    return [None if math.isinf(bound) else bound for bound in span] if span else None
