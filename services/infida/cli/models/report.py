"""How the `infida models` commands show variants and their measurements."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from infida.cli.tables import print_table
from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.evaluation.choice import Span, choice
from infida_models.scales import mixed_data, off_scale

if TYPE_CHECKING:
    from infida_models.authoring.measuring import Measured
    from infida_models.evaluation.calibrating import Fit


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
        can_compare = len(rows) != 1 and all(point.accuracy for point in points)
        columns = len(headers) if can_compare else len(headers) - 1
        print_table(headers[:columns], (row[:columns] for row in rows), f"{family} on {device}")
        _print_tiled(family, measured)


def _print_tiled(family: str, measured: Sequence["Measured"]) -> None:
    rows = [
        (
            each.variant.name,
            f"{tiled.accuracy:.1f}",
            f"{tiled.accuracy - each.variant.accuracy:+.1f}",
            f"{tiled.runs * each.profile.inference_ms:.1f}",
        )
        for each in sorted(measured, key=lambda each: each.profile.inference_ms)
        if (tiled := each.tiled)
    ]
    if rows:
        print_table(("variant", ">accuracy", ">gain", ">ms"), rows, f"{family} with tiles")


def measured_as_json(measured: Sequence["Measured"]) -> list[dict[str, Any]]:
    points = [each.point for each in measured]
    return [
        {
            "name": each.variant.name,
            "accuracy": each.variant.accuracy,
            **asdict(each.profile),
            "alphas": _span(choice(each.point, points).alphas),
            "never_chosen": choice(each.point, points).never,
            **fit_as_json(each.fit),
            **({"with_tiles": asdict(each.tiled)} if each.tiled else {}),
        }
        for each in measured
    ]


def print_fits(family: str, fits: Mapping[str, "Fit"]) -> None:
    if not fits:
        return
    rows = [
        (name, str(fit.images), f"{fit.before.error:.3f}", f"{fit.after.error:.3f}", _effect(fit))
        for name, fit in fits.items()
    ]
    references = [fit.calibration.matched_to for fit in fits.values()]
    what = f"distance from the scores of {references[0]}" if references[0] else "calibration error"
    title = f"{family}: {what}, on images that the fit did not see"
    print_table(("variant", ">images", ">before", ">after", "result"), rows, title)


def _effect(fit: "Fit") -> str:
    from infida_models.vision.scores import own_score_below

    if not fit.helps:
        return "no better; keeps its own scores"
    return f"0.25 is its own {own_score_below(fit.calibration, 0.25):.2f}"


def fit_as_json(fit: "Fit | None") -> dict[str, Any]:
    if fit is None:
        return {}
    return {
        "calibration": fit.calibration.model_dump(),
        "images": fit.images,
        "error_before": round(fit.before.error, 4),
        "error_after": round(fit.after.error, 4),
    }


def warn_if_off_scale(catalog: Path, families: Mapping[str, Sequence[Variant]]) -> None:
    for family, variants in families.items():
        if names := off_scale(variants):
            note(f"warning: family '{family}' {off_scale_advice(catalog, names)}")


def off_scale_advice(catalog: Path, names: Sequence[str]) -> str:
    return (
        f"mixes models whose scores are not on one scale: there is no calibration for "
        f"{', '.join(names)}. The same min_score then means something else for each model; run "
        f"infida models calibrate {catalog} --data LABELLED_IMAGES, or with --images IMAGES"
    )


def warn_if_mixed_data(catalog: Path, families: Mapping[str, Sequence[Variant]]) -> None:
    for family, variants in families.items():
        if advice := mixed_data_advice(catalog, variants):
            note(f"warning: family '{family}' {advice}")


def mixed_data_advice(catalog: Path, variants: Sequence[Variant]) -> str | None:
    parts = [
        f"{', '.join(names)} on {data or 'data that is not recorded'}"
        for data, names in mixed_data(variants).items()
    ]
    if not parts:
        return None
    return (
        f"mixes accuracies from different data: {'; '.join(parts)}. Nodes compare these figures, "
        f"so they may choose the worse model. Measure all on the same images, with infida models "
        f"profile {catalog} --data LABELLED_IMAGES, and leave out those that cannot run here. If "
        "the figures are comparable, give them the same measured_on in the catalog"
    )


def _span(span: Span | None) -> list[float | None] | None:
    return [None if math.isinf(bound) else bound for bound in span] if span else None
