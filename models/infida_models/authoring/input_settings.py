"""Choosing how images are prepared for an imported model.

The user's settings come first, then what the file shows, and then what is usual for the layout.
"""

from collections.abc import Mapping
from typing import Any

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.authoring.recognition import Reading
from infida_models.authoring.settling import FLAGS, Guess
from infida_models.authoring.unknown_model import Runs, UnknownModel
from infida_models.catalog import CLASSIFIER_LAYOUTS, IMAGENET, NAMED_PIXELS
from infida_models.vision.layouts import LAYOUTS

# This table translates ONNX's and Ultralytics' metadata into keys of a variant's `input`.
_DECLARED = {
    ("image.bitmappixelformat", "bgr8"): {"channels": "bgr"},
    ("image.bitmappixelformat", "rgb8"): {"channels": "rgb"},
    ("image.nominalpixelrange", "nominalrange_0_255"): {"pixels": "0-255"},
    ("image.nominalpixelrange", "normalized_0_1"): {"pixels": "0-1"},
    ("image.nominalpixelrange", "normalized_1_1"): NAMED_PIXELS["-1-1"],
    ("task", "classify"): {"channels": "rgb", "pixels": "0-1"},
    ("task", "detect"): {"channels": "rgb", "pixels": "0-1"},
}
# torchvision and timm resize the shorter side to 256 and keep the middle 224.
_IMAGENET_CROP_SHARE = 0.875
_TO_START_A_SEARCH = {"pixels": "0-1", "channels": "rgb"}


def input_settings(
    model: UnknownModel, reading: Reading, runs: Runs, asked: Mapping[str, Any], has_data: bool
) -> tuple[dict[str, Any], Guess]:
    """Return the keys of the variant's `input`, and which of them are a guess."""
    layout = LAYOUTS[reading.layout]
    whole_numbers = model.input.dtype == "uint8"
    classifier = reading.layout in CLASSIFIER_LAYOUTS
    from_tensorflow = model.from_tensorflow
    settings = dict(layout.input_for(reading.test_run))
    agreed = layout.has_one_input
    shown = _shown(model, runs)
    if runs.weights_suit_255 and not (shown or classifier or from_tensorflow):
        # Of the float detectors with channels first, only YOLOX is common with such pixels.
        settings = {**LAYOUTS["yolox"].usual_input}
        agreed = reading.layout == "yolox"
    known = shown
    if runs.weights_suit_255:
        known = {"pixels": "0-255"} | shown
    if "pixels" in asked and "pixels" in runs.scaling and not whole_numbers:
        _warn_of_double_scaling(asked, runs.scaling["pixels"])
    # A mean and a std fit only one range of pixels, so a new range drops the earlier ones.
    for given in (known, asked):
        if "pixels" in given:
            settings = {key: value for key, value in settings.items() if key not in ("mean", "std")}
        settings |= given
    missing = [key for key in _TO_START_A_SEARCH if key not in settings]
    if missing and not has_data:
        flags = " and ".join(FLAGS[key] for key in missing)
        raise InputError(
            f"it does not say what input it was trained on; give {flags}, or let labelled "
            "images decide with --data"
        )
    settings = _TO_START_A_SEARCH | settings
    if settings["channels"] == "grey":
        for key in {"mean", "std"}.intersection(settings):
            # If the user gave different values for the colours, they stay and are refused later.
            differ = key in asked and not _all_equal(asked[key])
            count = 3 if differ else 1
            settings[key] = settings[key][:count]
    if whole_numbers and (settings["pixels"] != "0-255" or {"mean", "std"} & {*asked}):
        raise InputError("it takes whole numbers from 0 to 255; drop --pixels, --mean and --std")
    if classifier and settings["resize"] == "crop" and settings.get("mean") == IMAGENET["mean"]:
        settings.setdefault("crop_share", _IMAGENET_CROP_SHARE)
    assumed = tuple(key for key in FLAGS if key not in known and key not in asked)
    # TensorFlow's images are always RGB.
    open_keys = {"pixels"} if from_tensorflow else {"pixels", "channels"}
    doubtful = bool(missing or (not agreed and open_keys.intersection(assumed)))
    fixed = set(asked)
    if whole_numbers or fixed & {"pixels", "mean", "std"}:
        fixed |= {"pixels", "mean", "std"}
    return settings, Guess(assumed, doubtful, frozenset(fixed), reading.other_names)


def _shown(model: UnknownModel, runs: Runs) -> dict[str, Any]:
    """Return the input settings that the file itself shows.

    The graph counts for more than the metadata, which may be out of date if the graph was edited.
    """
    shown: dict[str, Any] = {}
    for (key, value), meaning in _DECLARED.items():
        if model.metadata.get(key, "").lower() == value:
            shown |= meaning
    if "pixels" in runs.scaling or model.input.dtype == "uint8":
        shown = {key: value for key, value in shown.items() if key not in ("mean", "std")}
    shown |= runs.scaling
    if model.input.dtype == "uint8":
        shown["pixels"] = "0-255"
    if model.input.depth == 1:
        shown["channels"] = "grey"
    return shown


def _warn_of_double_scaling(asked: Mapping[str, Any], pixels: str) -> None:
    if asked["pixels"] != pixels or asked.get("mean") or asked.get("std"):
        note(
            "warning: its graph scales the pixels itself, and seems to take plain "
            f"--pixels {pixels}. With yours, it may give the same answer for every image"
        )


def _all_equal(values: Any) -> bool:
    return len({*values}) == 1
