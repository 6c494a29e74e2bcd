"""Making a built-in variant's ONNX file from its release's weights."""

from pathlib import Path

import onnx

from infida_models import detr
from infida_models.catalog import Variant
from infida_models.darknet.architectures import ARCHITECTURES
from infida_models.darknet.cfg import parse_cfg
from infida_models.darknet.conversion import convert
from infida_models.quantization.calibration import views_of
from infida_models.quantization.fp16 import halve
from infida_models.quantization.int8 import quantize
from infida_models.releases import DETR


def build(variant: Variant, weights: Path, photo: Path | None, target: Path) -> None:
    """Write the variant's ONNX file to `target`.

    An INT8 variant needs a `photo` to calibrate on.
    """
    name = str(variant.built_in)
    spec = variant.preprocessing
    if name == DETR.name:
        model = detr.convert(weights)
    else:
        model = convert(parse_cfg(ARCHITECTURES[name](), name), weights, spec.size)
    if photo is not None:
        quantize(model, views_of(photo, spec), target)
    elif variant.precision == "fp16":
        halve(model, target)
    else:
        onnx.save(model, target)
