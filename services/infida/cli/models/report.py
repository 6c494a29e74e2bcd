"""How the `infida models` commands show variants and their measurements."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from infida.cli.tables import print_table
from infida_models.catalog import Variant
from infida_models.evaluation.choice import Span, choice

if TYPE_CHECKING:
    from infida_models.authoring.measuring import Measured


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
        # The last column compares variants, so it needs several, all with an accuracy.
        columns = len(headers) - (len(rows) == 1 or not all(point.accuracy for point in points))
        print_table(headers[:columns], (row[:columns] for row in rows), f"{family} on {device}")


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
