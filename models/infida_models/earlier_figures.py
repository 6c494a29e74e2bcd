"""The figures that release 0.2.0 has in its built-in catalogs, where today's differ.

Neighbours compare a hash of their catalogs. Nodes of both releases that name the same built-in
catalog must agree, so today's nodes hash these figures in place of their own.
"""

from typing import Any

from infida_models.catalog import Calibration, Variant

_DETR_640 = {"accuracy": 56.9, "calibration": Calibration(a=0.816, b=0.945, c=-2.527)}
_FIGURES: dict[str, dict[str, Any]] = {
    "detr-640p": _DETR_640,
    "detr-640p-fp16": _DETR_640,
    "detr-416p": {"accuracy": 51.3, "calibration": Calibration(a=0.896, b=1.023, c=-2.763)},
    "detr-320p": {"calibration": Calibration(a=1.13, b=0.96, c=-2.803)},
    "tiny-416p-int8": {"accuracy": 37.3},
    "tiny-288p-int8": {"accuracy": 33.0},
    "tiny-224p-int8": {"accuracy": 25.9},
}


def with_earlier_figures(variant: Variant) -> Variant:
    """`variant` must be from a built-in catalog."""
    return variant.model_copy(update=_FIGURES.get(variant.name, {}))
