"""Making a variant's INT8 or float16 form, and finding out what that costs in accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import onnx

from infida_base.errors import InputError
from infida_base.files import sha256_of
from infida_base.progress import note
from infida_models.authoring.calibrating import if_enough_data
from infida_models.catalog import Variant
from infida_models.evaluation.accuracy import (
    accuracy,
    accuracy_of,
    answers_for,
    check_measurable,
    model_labelled,
)
from infida_models.evaluation.calibrating import Fit
from infida_models.evaluation.samples import Sample, name_of
from infida_models.quantization.calibration import samples_of
from infida_models.quantization.fp16 import halve
from infida_models.quantization.int8 import quantize
from infida_models.runtime.devices import Device
from infida_models.runtime.sessions import explain
from infida_models.vision.results import Prediction

_CALIBRATION_IMAGES = 32
_TOLERATED_LOSS = 0.05
# In a small network, the first layers' channels have ranges too different for one scale.
_SENSITIVE_LAYERS = 4


@dataclass(frozen=True)
class Quantized:
    variant: Variant
    model: Path
    before: float
    after: float
    """`before` and `after` are the accuracy on the labelled images.

    Without labels, they are the agreement with the float model.
    """
    labelled: bool
    answers: Sequence[Prediction]
    fit: Fit | None = None
    """If this is None, the variant keeps the calibration of the float variant."""


def smaller_form(variant: Variant, precision: Literal["int8", "fp16"]) -> Variant:
    """Return the variant that quantizing will give, still without its hash and its own accuracy."""
    keys = ("accuracy", "measured_on", "input", "layout", "output", "calibration")
    kept = {key: getattr(variant, key) for key in keys}
    name = f"{variant.name[:95]}-{precision}"
    return Variant(name=name, file=name, precision=precision, **kept).placed(
        Path(), variant.class_names
    )


def quantize_variant(
    variant: Variant,
    path: Path,
    device: Device,
    images: Sequence[Path],
    samples: Sequence[Sample] | None,
    folder: Path,
    precision: Literal["int8", "fp16"] = "int8",
) -> Quantized:
    """Calibrate on `images`, write the model in `folder`, and test it on `samples` if any."""
    model = onnx.load(path)
    if any(tensor.data_type == onnx.TensorProto.FLOAT16 for tensor in model.graph.initializer):
        raise InputError(f"'{variant.name}' is float16; import a float32 export to quantize it")
    check_measurable(variant)
    note(f"Quantizing {variant.name}")
    tests = samples or model_labelled(variant, path, device, images)
    before = accuracy(variant, path, device, samples) if samples else 100

    def attempt(float_layers: int) -> Quantized:
        target = folder / f"{float_layers}.onnx"
        calibration = samples_of(images, variant.preprocessing, _CALIBRATION_IMAGES)
        try:
            if precision == "fp16":
                halve(model, target)
            else:
                quantize(model, calibration, target, float_layers)
        except (InputError, OSError):
            raise
        except Exception as error:  # The quantizer raises many types on graphs it cannot handle.
            raise InputError(f"cannot quantize '{variant.name}': {explain(error)}") from error
        small = smaller_form(variant, precision).model_copy(update={"sha256": sha256_of(target)})
        answers = answers_for(small, target, device, tests)
        after = accuracy_of(small, tests, answers)
        if samples:
            # The catalog's accuracy may be from a larger data set, so subtract only the loss.
            loss = max(before - after, 0)
            left = max((variant.accuracy or before) - loss, 0.0)
        else:
            left = variant.accuracy * after / before
        small = small.model_copy(update={"accuracy": round(left, 2)})
        if samples and not variant.accuracy:
            small = small.model_copy(update={"measured_on": name_of(samples)})
        return Quantized(small, target, before, after, bool(samples), answers)

    best = attempt(0)
    if precision == "int8" and best.after < before * (1 - _TOLERATED_LOSS):
        note(f"That loses {before - best.after:.1f} points; trying with the first layers in float")
        best = max(best, attempt(_SENSITIVE_LAYERS), key=lambda result: result.after)
    if samples and (fit := if_enough_data(best.variant, samples, best.answers)):
        small = best.variant.model_copy(update={"calibration": fit.calibration})
        return replace(best, variant=small, fit=fit)
    return best
