"""Working out how an ONNX model from elsewhere wants its input and lays out its output.

Shapes alone mislead (YOLOv5 and YOLOX have the same), so the model is run and its values are
checked too. What neither they nor the metadata settle is asked for, never guessed.
"""

import ast
import contextlib
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from infida_base.errors import InputError
from infida_models.catalog import Layout
from infida_models.labels import is_name, respelled
from infida_models.runtime.inputs import ModelInput
from infida_models.runtime.sessions import Session, explain
from infida_models.vision.layouts import Raw, Size, fits, grid, yolov4_outputs
from infida_models.vision.preprocessing import Floats

_USUAL_INPUT: dict[Layout, dict[str, Any]] = {
    "yolov4": {"resize": "stretch", "channels": "rgb", "pixels": "0-1"},
    "yolov5": {"resize": "letterbox", "channels": "rgb", "pixels": "0-1"},
    "yolov8": {"resize": "letterbox", "channels": "rgb", "pixels": "0-1"},
    "end-to-end": {"resize": "letterbox", "channels": "rgb", "pixels": "0-1"},
    "yolox": {"resize": "pad", "channels": "bgr", "pixels": "0-255"},
    "probabilities": {"resize": "crop"},
    "logits": {"resize": "crop"},
}
# What ONNX's own image metadata means here.
_DECLARED = {
    ("image.bitmappixelformat", "bgr8"): {"channels": "bgr"},
    ("image.bitmappixelformat", "rgb8"): {"channels": "rgb"},
    ("image.nominalpixelrange", "nominalrange_0_255"): {"pixels": "0-255"},
    ("image.nominalpixelrange", "normalized_0_1"): {"pixels": "0-1"},
    ("task", "classify"): {"channels": "rgb", "pixels": "0-1"},
}
_ROUNDING = 1e-3


class UnknownModel:
    """A loaded ONNX model that we know nothing about yet."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._input = ModelInput.of(session)
        written: Mapping[str, str] = session.get_modelmeta().custom_metadata_map
        self._metadata = {key.lower(): value for key, value in written.items()}
        if (task := self._metadata.get("task", "detect")) not in ("detect", "classify"):
            raise InputError(f"its task is '{task}'; only detection and classification are served")
        if self._input.depth not in (None, 1, 3):
            raise InputError(f"it takes {self._input.depth} channels; an image has 1 or 3")

    def class_names(self) -> tuple[str, ...] | None:
        names = self._literal("names")
        if isinstance(names, dict):
            names = [names.get(n, names.get(str(n))) for n in range(len(names))]
        if not isinstance(names, list) or not names:
            return None
        texts = ["" if name is None else str(name).strip() for name in names]
        return respelled(texts) if all(map(is_name, texts)) else None

    def sizes(self, asked: list[Size]) -> list[Size]:
        width, height = self._input.width, self._input.height
        if width and height:
            if set(asked) - {(width, height)}:
                raise InputError(f"it takes only {width}x{height}; export it again for other sizes")
            return [(width, height)]
        if asked:
            return asked
        match self._literal("imgsz"):
            case [int(height), int(width)]:
                return [(width, height)]
        raise InputError("it takes images of any size; choose with --size, such as --size 640")

    def layout(self, size: Size, classes: int, asked: Layout | None) -> Layout:
        raw = self._try(size)
        shapes = [output.shape for output in raw]
        options = [asked] if asked else get_args(Layout)
        fitting: list[Layout] = [each for each in options if fits(each, shapes, size, classes)]
        sideways = "yolov8" in fitting and shapes[0][0] != 4 + classes
        if sideways and not asked and grid(size, shapes[0][0]) is None:
            # Far more likely, this is YOLOv5 with a class name too many.
            fitting.remove("yolov8")
        if not fitting:
            raise InputError(_why_none_fits(shapes, classes, asked))
        likely = [each for each in fitting if _plausible(each, raw, size, classes)]
        if not likely:
            raise InputError(
                f"its output is shaped like layout {' or '.join(fitting)}, but the values are "
                "not: scores should lie in 0 to 1, and boxes be as docs/custom-models.md lists them"
            )
        if not asked and (len(likely) > 1 or _has_twin(likely[0], shapes[0], size, classes)):
            raise InputError(
                f"its output {_listed(shapes)} can be read in more than one way. If it has "
                f"{classes} classes, say --layout {' or --layout '.join(likely)}"
            )
        return likely[0]

    def input_settings(
        self, layout: Layout, size: Size, asked: Mapping[str, Any]
    ) -> dict[str, Any]:
        """The keys of the variant's `input`: as asked, else as declared, else as is usual."""
        settings = dict(_USUAL_INPUT[layout])
        if layout == "yolov5" and grid(size, len(self._try(size)[0])) is not None:
            # YOLOv6, or YOLOX with its decoding built in. They want different pixels.
            settings = {"resize": "letterbox"}
        for (key, value), meaning in _DECLARED.items():
            if self._metadata.get(key, "").lower() == value:
                settings |= meaning
        if self._input.dtype == "uint8":
            settings["pixels"] = "0-255"
        if self._input.depth == 1:
            settings["channels"] = "grey"
        settings |= asked
        flags = {"pixels": "--pixels 0-1, 0-255 or imagenet", "channels": "--channels rgb or bgr"}
        if missing := [flag for key, flag in flags.items() if key not in settings]:
            raise InputError(
                f"it does not say what input it was trained on; give {', and '.join(missing)}"
            )
        if self._input.dtype == "uint8" and (
            settings["pixels"] != "0-255" or {"mean", "std"} & {*asked}
        ):
            raise InputError(
                "it takes whole numbers from 0 to 255; drop --pixels, --mean and --std"
            )
        return settings

    def _literal(self, key: str) -> object:
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return ast.literal_eval(self._metadata.get(key, ""))
        return None

    def _try(self, size: Size) -> Raw:
        noise = np.random.default_rng(0).random((self._input.depth or 3, *size[::-1]), np.float32)
        try:
            outputs = self._session.run(None, self._input.inputs([noise], self._input.batch or 1))
            return [np.asarray(output, np.float32)[0] for output in outputs]
        except IndexError as error:
            raise InputError("its output has no batch axis; export it without NMS") from error
        except Exception as error:  # ONNX Runtime's errors share no base class.
            raise InputError(f"it does not run at {size[0]}x{size[1]}: {explain(error)}") from error


def _listed(shapes: list[tuple[int, ...]]) -> str:
    return " and ".join("×".join(map(str, (1, *shape))) for shape in shapes)


def _why_none_fits(shapes: list[tuple[int, ...]], classes: int, asked: Layout | None) -> str:
    first, output = shapes[0], f"its output {_listed(shapes)}"
    if asked:
        return f"{output} is not layout {asked} with {classes} class names"
    if len(shapes) == 1 and np.prod(first) == max(first, default=0):
        held = max(first)
    elif len(shapes) == 1 and len(first) == 2 and min(first) > 4:
        held = first[0] - 4 if first[0] < first[1] else first[1] - 5
    elif len(shapes) == 2 and first[1:] == (1, 4):
        held = shapes[1][-1]
    else:
        return (
            f"{output} is in no known layout. Export it with box decoding and without masks or "
            "key points; for a Darknet model, import the cfg and weights themselves"
        )
    return f"{output} suggests {held} classes, but there are {classes} class names"


def _has_twin(layout: Layout, shape: tuple[int, ...], size: Size, classes: int) -> bool:
    """YOLOv8 turned on its side looks like an anchor-free YOLOv5 with one class fewer."""
    if layout == "yolov8":
        return shape[0] != 4 + classes
    return layout == "yolov5" and grid(size, shape[0]) is not None


def _scores(values: Floats) -> bool:
    return bool(((values >= -_ROUNDING) & (values <= 1 + _ROUNDING)).all())


def _centres(values: Floats, size: Size) -> bool:
    """Whether the first columns are box centres in pixels, which then cover the image."""
    middle = np.median(values[:, :2], axis=0) / size
    return bool((abs(middle - 0.5) < 0.2).all() and (values[:, 2:4] >= 0).all())


def _corners(values: Floats) -> bool:
    return bool((values[:, 2:4] >= values[:, :2]).mean() > 0.95)


def _plausible(layout: Layout, raw: Raw, size: Size, classes: int) -> bool:
    rows = raw[0]
    match layout:
        case "probabilities":
            return _scores(rows)
        case "logits":
            return not _scores(rows)
        case "yolov4":
            boxes, scores = yolov4_outputs(raw, classes)
            return _scores(scores) and _corners(boxes) and 0 < float(np.median(boxes)) < 1
        case "end-to-end":
            numbers = rows[:, 5]
            whole = bool((numbers == numbers.round()).all() and numbers.max() < classes)
            in_pixels = not 0 < abs(rows[:, :4]).max() < 2
            return whole and in_pixels and _scores(rows[:, 4]) and _corners(rows)
        case "yolox":
            # Offsets stay within a few strides, yet are no shares of the image.
            small = float(np.median(abs(rows[:, :4]))) < 4
            return _scores(rows[:, 4:]) and small and not _scores(rows[:, 2:4] / 1.5)
    if layout == "yolov8" and len(rows) == 4 + classes:
        rows = rows.T
    return _scores(rows[:, 4:]) and _centres(rows, size) and not _corners(rows)
