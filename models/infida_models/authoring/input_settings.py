"""Choosing how images are prepared for an imported model: as asked, as declared, or as usual."""

from collections.abc import Mapping
from typing import Any

from infida_base.errors import InputError
from infida_models.authoring.recognition import Reading
from infida_models.authoring.unknown_model import UnknownModel
from infida_models.catalog import CLASSIFIER_LAYOUTS, IMAGENET
from infida_models.vision.layouts import LAYOUTS

# What ONNX's and Ultralytics' metadata mean here.
_DECLARED = {
    ("image.bitmappixelformat", "bgr8"): {"channels": "bgr"},
    ("image.bitmappixelformat", "rgb8"): {"channels": "rgb"},
    ("image.nominalpixelrange", "nominalrange_0_255"): {"pixels": "0-255"},
    ("image.nominalpixelrange", "normalized_0_1"): {"pixels": "0-1"},
    ("task", "classify"): {"channels": "rgb", "pixels": "0-1"},
}
# torchvision and timm resize the shorter side to 256 and keep the middle 224.
_IMAGENET_CROP_SHARE = 0.875
_FLAGS = {"pixels": "--pixels 0-1, 0-255 or imagenet", "channels": "--channels rgb or bgr"}


def input_settings(
    model: UnknownModel, reading: Reading, wants_255: bool, asked: Mapping[str, Any]
) -> dict[str, Any]:
    """The keys of the variant's `input`."""
    settings = dict(LAYOUTS[reading.layout].input_for(reading.trial))
    classifier, whole_numbers = reading.layout in CLASSIFIER_LAYOUTS, model.input.dtype == "uint8"
    known: dict[str, Any] = {}
    if wants_255:
        # Of the float detectors with channels first, only YOLOX is common with such pixels.
        yolox = not (classifier or whole_numbers or model.input.channels_last)
        known = {"filter": "none", **LAYOUTS["yolox"].usual_input} if yolox else {"pixels": "0-255"}
    for (key, value), meaning in _DECLARED.items():
        if model.metadata.get(key, "").lower() == value:
            known |= meaning
    known |= {"pixels": "0-255"} if whole_numbers else {}
    known |= {"channels": "grey"} if model.input.depth == 1 else {}
    known |= asked
    if "pixels" in known:
        # The usual mean and std belong to the usual range.
        settings = {key: value for key, value in settings.items() if key not in ("mean", "std")}
    settings |= known
    if settings.get("channels") == "grey":
        settings |= {
            k: settings[k][:1] for k in ("mean", "std") if k in settings and k not in asked
        }
    if missing := [flag for key, flag in _FLAGS.items() if key not in settings]:
        raise InputError(
            f"it does not say what input it was trained on; give {', and '.join(missing)}"
        )
    if whole_numbers and (settings["pixels"] != "0-255" or {"mean", "std"} & {*asked}):
        raise InputError("it takes whole numbers from 0 to 255; drop --pixels, --mean and --std")
    if classifier and settings["resize"] == "crop" and settings.get("mean") == IMAGENET["mean"]:
        settings.setdefault("crop_share", _IMAGENET_CROP_SHARE)
    return settings
