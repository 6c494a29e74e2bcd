"""Making a variant's INT8 or float16 form, and finding out what that costs in accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import onnx

from infida_base.errors import InputError
from infida_base.files import sha256_of
from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.evaluation.accuracy import accuracy, model_labelled
from infida_models.evaluation.samples import Sample
from infida_models.quantization.calibration import samples_of
from infida_models.quantization.fp16 import halve
from infida_models.quantization.int8 import quantize
from infida_models.runtime.devices import Device
from infida_models.runtime.sessions import explain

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
    """Accuracy on the labelled images. Without labels, agreement with the float model."""
    labelled: bool


def smaller_form(variant: Variant, precision: Literal["int8", "fp16"]) -> Variant:
    """The variant that quantizing will give, still without its hash and its accuracy."""
    kept = {key: getattr(variant, key) for key in ("accuracy", "input", "layout", "output")}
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
        after = accuracy(small, target, device, tests)
        # The catalog's accuracy may be from a larger data set, so subtract only the loss.
        left = (variant.accuracy or before) - max(before - after, 0)
        left = max(left, 0.0) if samples else variant.accuracy * after / before
        small = small.model_copy(update={"accuracy": round(left, 2)})
        return Quantized(small, target, before, after, labelled=bool(samples))

    whole = attempt(0)
    if precision == "fp16" or whole.after >= before * (1 - _TOLERATED_LOSS):
        return whole
    note(f"That loses {before - whole.after:.1f} points; trying with the first layers in float")
    return max(whole, attempt(_SENSITIVE_LAYERS), key=lambda result: result.after)
