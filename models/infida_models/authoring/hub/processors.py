"""Translating an image processor of transformers or of timm into a variant's `input`.

A processor's file leaves out its class's defaults, and old files give a size as one number whose
meaning depends on the class. The tables here say what transformers does in those cases.
"""

from collections.abc import Mapping
from typing import Any

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.catalog import IMAGENET

# These tuples name processors, and also the model types that use those processors.
_CONVNEXT = ("convnext", "convnextv2", "resnet", "regnet", "cvt", "van")
_DETR = (
    "detr",
    "conditionaldetr",
    "deformabledetr",
    "dabdetr",
    "deta",
    "tabletransformer",
    "yolos",
)
_SHORT_SIDE = ("bit", "clip", "dinov2", "levit", "mobilenetv1", "mobilenetv2", "mobilevit")
_PLAIN_PIXELS = ("mobilevit", "rtdetr")
_CONVNEXT_STRETCHES_FROM = 384
_DETR_LONG_SIDE = 1333
_FILTERS = {2: "bilinear", 3: "bicubic", "bilinear": "bilinear", "bicubic": "bicubic"}


def timm_input(settings: Mapping[str, Any]) -> dict[str, Any]:
    depth, height, width = settings["input_size"]
    mode = settings.get("crop_mode") or "center"
    if mode not in ("center", "squash"):
        raise InputError(f"its crop_mode '{mode}' is unknown here; import the ONNX file by itself")
    return {
        "size": (width, height),
        "resize": "crop" if mode == "center" else "stretch",
        "crop_share": min(1, height / int(height / (settings.get("crop_pct") or 0.875))),
        "filter": _filter(settings.get("interpolation", "bicubic")),
        "channels": "grey" if depth == 1 else "rgb",
        "pixels": "0-1",
        "mean": settings.get("mean", IMAGENET["mean"]),
        "std": settings.get("std", IMAGENET["std"]),
    }


def transformers_input(settings: Mapping[str, Any], model_type: str) -> dict[str, Any]:
    written = settings.get("image_processor_type") or settings.get("feature_extractor_type")
    kind = str(written or model_type).lower().replace("_", "").replace("-", "")
    kind = kind.removesuffix("fast").removesuffix("imageprocessor").removesuffix("featureextractor")
    bicubic = kind in ("bit", "clip", "deit", "beit", "levit", "poolformer")
    resample = _filter(settings.get("resample", 3 if bicubic else 2))
    return _geometry(settings, kind) | _values(settings, kind) | {"filter": resample}


def _geometry(settings: Mapping[str, Any], kind: str) -> dict[str, Any]:
    size = settings["size"]
    if not isinstance(size, dict | list):
        size = int(size)
    if isinstance(size, int) and kind in (*_CONVNEXT, *_DETR, *_SHORT_SIDE, "poolformer"):
        size = {"shortest_edge": size}
    short = size.get("shortest_edge") if isinstance(size, dict) else None
    if short and kind in _CONVNEXT:
        if short >= _CONVNEXT_STRETCHES_FROM:
            return {"size": (short, short), "resize": "stretch"}
        share = short / int(short / (settings.get("crop_pct") or 0.875))
        return {"size": (short, short), "resize": "crop", "crop_share": share}
    if settings.get("do_center_crop", "crop_size" in settings) and "crop_size" in settings:
        kept = _sides(settings["crop_size"])
        before = short or _sides(size)[1]
        enlarged = {"poolformer": settings.get("crop_pct") or 1, "levit": 224 / 256}.get(kind, 1)
        share = kept[1] / int(before / enlarged)
        if share > 1:
            raise InputError("its crop_size is larger than its size")
        return {"size": kept, "resize": "crop" if short else "stretch", "crop_share": share}
    if short:
        long = size.get("longest_edge") or settings.get("max_size") or _DETR_LONG_SIDE
        return {"size": (max(long, short), short), "resize": "fit"}
    if isinstance(size, dict) and "max_width" in size:
        return {"size": (size["max_width"], size["max_height"]), "resize": "pad", "fill": 0}
    return {"size": _sides(size), "resize": "stretch"}


def _values(settings: Mapping[str, Any], kind: str) -> dict[str, Any]:
    factor = settings.get("rescale_factor", 1 / 255) if settings.get("do_rescale", True) else 1
    mean, std = [0.0] * 3, [1.0] * 3
    if settings.get("do_normalize", kind not in _PLAIN_PIXELS):
        usual = IMAGENET if kind in _DETR else {"mean": 0.5, "std": 0.5}
        mean, std = (_three(settings.get(f"image_{key}") or usual[key]) for key in ("mean", "std"))
    # EfficientNet's processor may shift the pixels, and may divide by the deviation twice.
    if settings.get("rescale_offset"):
        mean = [value + 1 for value in mean]
    if settings.get("include_top"):
        std = [value * value for value in std]
    scale = 255 * factor
    flipped = settings.get("do_flip_channel_order", kind == "mobilevit")
    values: dict[str, Any] = {"pixels": "0-1", "channels": "bgr" if flipped else "rgb"}
    for key, numbers, neutral in (("mean", mean, 0), ("std", std, 1)):
        scaled = [round(number / scale, 8) for number in numbers]
        values[key] = scaled if scaled != [neutral] * 3 else []
    return values


def _three(value: Any) -> list[float]:
    numbers = [float(each) for each in value] if isinstance(value, list | tuple) else [float(value)]
    return numbers * 3 if len(numbers) == 1 else numbers


def _sides(size: Any) -> tuple[int, int]:
    if isinstance(size, dict):
        return size["width"], size["height"]
    height, width = size if isinstance(size, list) else (size, size)
    return width, height


def _filter(written: Any) -> str:
    if written not in _FILTERS:
        note(f"warning: its resampling filter {written} is replaced by bilinear; scores may differ")
    return _FILTERS.get(written, "bilinear")
