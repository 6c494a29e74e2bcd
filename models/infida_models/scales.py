"""Telling whether a family's scores are on one scale, from its catalog alone."""

from collections.abc import Sequence

from infida_models.catalog import Variant
from infida_models.releases import DETR


def gives_chances(variant: Variant) -> bool:
    """Whether a score is known to be the chance of being right. YOLOv4's own scores nearly are."""
    return variant.calibration is not None or variant.built_in not in (None, DETR.name)


def off_scale(variants: Sequence[Variant]) -> list[str]:
    """The names of those that need a calibration before they can stand in for the others."""
    real = [variant for variant in variants if variant.runnable]
    calibrations = [variant.calibration for variant in real if variant.calibration]
    if not calibrations and len({*map(_architecture, real)}) < 2:
        return []
    references = {calibration.matched_to for calibration in calibrations}
    return [v.name for v in real if not gives_chances(v) and v.name not in references]


def _architecture(variant: Variant) -> object:
    """A catalog does not name architectures. Their outputs and their inputs tell most apart."""
    spec = variant.preprocessing
    return variant.layout, spec.resize, spec.channels, spec.pixels, spec.mean, spec.std
