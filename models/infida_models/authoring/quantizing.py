"""Making a variant's INT8 form, and finding out what that costs in accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import onnx

from infida_models.calibration import samples_of
from infida_models.catalog import Variant
from infida_models.devices import Device
from infida_models.downloads import sha256_of
from infida_models.errors import InputError
from infida_models.evaluation.accuracy import accuracy, model_labelled
from infida_models.evaluation.samples import Sample
from infida_models.progress import note
from infida_models.quantization import quantize
from infida_models.sessions import explain

_CALIBRATION_IMAGES = 32
_TOLERATED_LOSS = 0.05
# The first layers of a slim network have few channels, with ranges too unlike for one scale.
_SENSITIVE_LAYERS = 4


@dataclass(frozen=True)
class Quantized:
    variant: Variant
    model: Path
    before: float
    after: float
    """Accuracy on the labelled images. Without labels, agreement with the float model."""
    labelled: bool


def int8_form(variant: Variant) -> Variant:
    """The variant that quantizing will give, still without its hash and its accuracy."""
    kept = {key: getattr(variant, key) for key in ("accuracy", "input", "layout")}
    name = f"{variant.name[:95]}-int8"
    return Variant(name=name, file=name, precision="int8", **kept).placed(
        Path(), variant.class_names
    )


def quantize_variant(
    variant: Variant,
    path: Path,
    device: Device,
    images: Sequence[Path],
    samples: Sequence[Sample] | None,
    folder: Path,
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
            quantize(model, calibration, target, float_layers)
        except (InputError, OSError):
            raise
        except Exception as error:  # The quantizer raises all kinds on graphs it cannot handle.
            raise InputError(f"cannot quantize '{variant.name}': {explain(error)}") from error
        small = int8_form(variant).model_copy(update={"sha256": sha256_of(target)})
        after = accuracy(small, target, device, tests)
        # The catalog's figure may come from a larger set than this one, so only the loss carries.
        left = (variant.accuracy or before) - max(before - after, 0)
        left = max(left, 0.0) if samples else variant.accuracy * after / before
        small = small.model_copy(update={"accuracy": round(left, 2)})
        return Quantized(small, target, before, after, labelled=bool(samples))

    whole = attempt(0)
    if whole.after >= before * (1 - _TOLERATED_LOSS):
        return whole
    note(f"That loses {before - whole.after:.1f} points; trying with the first layers in float")
    return max(whole, attempt(_SENSITIVE_LAYERS), key=lambda result: result.after)
