"""Telling whether a family's scores and accuracies are on one scale, from its catalog alone."""

from collections.abc import Sequence

from infida_models.catalog import Variant
from infida_models.releases import DETR


def gives_chances(variant: Variant) -> bool:
    """Return whether the variant's scores are known to be the chance of being right.

    That holds after a calibration. YOLOv4's own scores are near enough without one.
    """
    return variant.calibration is not None or variant.built_in not in (None, DETR.name)


def off_scale(variants: Sequence[Variant]) -> list[str]:
    """Return the names of the variants that need a calibration to stand in for the others."""
    real = [variant for variant in variants if variant.runnable]
    calibrations = [variant.calibration for variant in real if variant.calibration]
    if not calibrations and len({*map(architecture_of, real)}) < 2:
        return []
    references = {calibration.matched_to for calibration in calibrations}
    return [v.name for v in real if not gives_chances(v) and v.name not in references]


def mixed_data(variants: Sequence[Variant]) -> dict[str | None, list[str]]:
    """Return the variants' names by `measured_on`, if that differs. Otherwise return nothing."""
    by_data: dict[str | None, list[str]] = {}
    for variant in variants:
        # A variant that has just been imported has no figure yet.
        if variant.accuracy or variant.measured_on:
            by_data.setdefault(variant.measured_on, []).append(variant.name)
    return by_data if len(by_data) > 1 else {}


def architecture_of(variant: Variant) -> object:
    """Return a value that differs between most architectures.

    A catalog does not name architectures, so this uses the layout and the input settings.
    """
    spec = variant.preprocessing
    return variant.layout, spec.resize, spec.channels, spec.pixels, spec.mean, spec.std
