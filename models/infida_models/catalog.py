"""The catalog file: families of variants that do one job at different costs.

Emulated nodes import this module, so it must not import numpy, Pillow or ONNX.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    computed_field,
    model_validator,
)

from infida_base.document import (
    ClassName,
    Document,
    Location,
    Name,
    NonNegative,
    Positive,
    Section,
    added_key,
    suggest,
)
from infida_models.labels import COCO, COCO_BY_ID, is_object
from infida_models.releases import DETR, RECIPE, RELEASES

VERSION = 1
BUILT_IN = Path(__file__).with_name("catalogs")
MAX_SIDE = 4096
SIDE_STEP = 32
"""The sides of a built-in or shaped model's input are multiples of this."""
ANY_STRETCH = 100_000.0
"""With this `max_stretch`, a model gets every frame whole and in its own size."""

Kind = Literal["detection", "classification"]
LayoutName = Literal[
    "yolov4", "ssd", "yolov5", "yolov8", "yolox", "rt-detr", "detr", "detr-sigmoid", "end-to-end",
    "lists", "probabilities", "logits"
]  # fmt: skip
Filter = Literal["none", "bilinear", "bicubic"]
Units = Literal["pixels", "shares"]
Resize = Literal["stretch", "letterbox", "pad", "crop", "fit"]
Channels = Literal["rgb", "bgr", "grey"]
Pixels = Literal["0-1", "0-255"]

CLASSIFIER_LAYOUTS = ("probabilities", "logits")
IMAGENET = {
    "pixels": "0-1",
    "channels": "rgb",
    "mean": (0.485, 0.456, 0.406),
    "std": (0.229, 0.224, 0.225),
}
NAMED_PIXELS: dict[str, dict[str, Any]] = {
    "0-1": {"pixels": "0-1"},
    "0-255": {"pixels": "0-255"},
    "-1-1": {"pixels": "0-1", "mean": (0.5, 0.5, 0.5), "std": (0.5, 0.5, 0.5)},
    "imagenet": IMAGENET,
    "caffe": {"pixels": "0-255", "channels": "bgr", "mean": (103.939, 116.779, 123.68)},
}
"""These are the values of the import's `--pixels`, each with the keys of `input` that it sets."""
_BOX_COLUMNS = (["x1", "x2", "y1", "y2"], ["cx", "cy", "h", "w"])

_lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


def parse_size(text: str) -> tuple[int, int]:
    """Return the width and the height from a text such as `416` or `640x384`."""
    if match := re.fullmatch(r"\s*(\d{1,5})\s*(?:[xX×]\s*(\d{1,5})\s*)?", text):
        width, height = int(match[1]), int(match[2] or match[1])
        if min(width, height) > 0 and max(width, height) <= MAX_SIDE:
            return width, height
    raise ValueError(f"should look like 416, or 640x384 (width first), up to {MAX_SIDE} a side")


def _size(value: Any) -> Any:
    return parse_size(str(value)) if isinstance(value, str | int) else value


def _sha256(digest: str) -> str:
    if not re.fullmatch(r"[0-9a-f]{64}", digest):
        raise ValueError("should be the 64 hexadecimal digits that sha256sum prints")
    return digest


_Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]
_FileName = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"^[^\x00-\x1f]+$")]


class Input(Section):
    """An image becomes a model's input in two steps: it is resized, then (pixel − mean) / std."""

    size: Annotated[tuple[_Side, _Side], BeforeValidator(_size)]
    """The width comes first, and then the height."""
    resize: Annotated[Resize, _lower] = "stretch"
    fill: Annotated[int, Field(ge=0, le=255)] = 114
    channels: Annotated[Channels, _lower] = "rgb"
    pixels: Pixels = "0-1"
    mean: tuple[float, ...] = ()
    std: tuple[Positive, ...] = ()
    filter: Annotated[Filter, _lower] = added_key("none")
    """This names a smoothing filter of Pillow. With `none`, OpenCV's bilinear resizing is used."""
    crop_share: float = added_key(1.0, ge=0.1, le=1)
    """This share is kept: of the shorter side with `crop`, and of both sides with `stretch`."""
    shaped: bool | None = added_key(None)
    """If this is true, the input follows the frame's proportions, with about as many pixels."""
    # The default covers ordinary photos, which most detectors are trained on.
    max_stretch: float = added_key(1.55, ge=1, le=ANY_STRETCH)
    """A frame whose proportions are within this factor of those of `size` gets that size."""

    @property
    def depth(self) -> int:
        return 1 if self.channels == "grey" else 3

    @model_validator(mode="after")
    def _one_number_a_channel(self) -> Self:
        if {len(self.mean), len(self.std)} - {0, self.depth}:
            raise ValueError(f"mean and std need {self.depth} numbers each, one a channel")
        return self

    @model_validator(mode="after")
    def _can_be_shaped(self) -> Self:
        if self.shaped and self.resize == "fit":
            raise ValueError("resize: fit already keeps a frame's proportions; remove shaped")
        return self


class Output(Section):
    """These keys say where a model's output differs from what is usual for its layout."""

    names: tuple[str, ...] = ()
    """These outputs are read, in the layout's order. The default is all, in the model's order."""
    columns: tuple[Annotated[str, _lower], ...] = ()
    units: Annotated[Units, _lower] | None = None
    nms: bool | None = None
    """This says whether infida drops a box that overlaps a better one of its class."""

    @model_validator(mode="after")
    def _known_columns(self) -> Self:
        box = sorted(name for name in self.columns if name not in ("image", "score", "class"))
        if self.columns and (box not in _BOX_COLUMNS or len({*self.columns}) < len(self.columns)):
            raise ValueError(
                "columns must name x1, y1, x2, y2 or cx, cy, w, h, and perhaps image, score "
                "and class"
            )
        if "image" in self.columns[1:]:
            raise ValueError("columns may have image only as the first")
        return self


class Calibration(Section):
    """A calibration turns a score s into a chance whose log odds are a ln s − b ln(1 − s) + c."""

    # With these bounds the curve rises everywhere, so the order of the scores stays.
    a: Annotated[float, Field(gt=0, le=1000)]
    b: Annotated[float, Field(ge=0, le=1000)]
    c: Annotated[float, Field(ge=-1000, le=1000)]
    matched_to: Name | None = added_key(None)
    """If the fit had no labels, this names the variant whose scores it was fitted to."""


class Variant(Section):
    name: Name
    accuracy: Annotated[float, Field(ge=0, le=100)]
    measured_on: Name | None = added_key(None)
    """This names the data behind `accuracy`. It is for people, and no node acts on it."""
    # An emulated node assumes these figures. A real node measures its own.
    memory_mb: Positive | None = None
    fps: dict[Name, Positive] = Field(default_factory=dict)
    batch: dict[Name, Annotated[int, Field(ge=1, le=1024)]] = added_key({})
    load_ms: NonNegative = 0
    accuracy_at: dict[Name, Annotated[float, Field(ge=0, le=100)]] = added_key({})
    tiled_accuracy_at: dict[Name, Annotated[float, Field(ge=0, le=100)]] = added_key({})
    # A real model is an ONNX file, or is built from a release's weights.
    file: _FileName | None = None
    sha256: Annotated[str, _lower, AfterValidator(_sha256)] | None = None
    built_in: Annotated[Name, _lower] | None = None
    precision: Annotated[Literal["float", "int8", "fp16"], _lower] = "float"
    input: Input | None = None
    layout: Annotated[LayoutName, _lower] = "yolov5"
    output: Output = added_key(Output())
    labels: Name = "coco"
    calibration: Calibration | None = added_key(None)
    # These keys tell people where an imported model came from.
    source: _FileName | None = added_key(None)
    revision: Name | None = added_key(None)
    licence: Name | None = added_key(None)

    _folder: Path = PrivateAttr(default=Path())
    _class_names: tuple[str, ...] = PrivateAttr(default=COCO)

    @model_validator(mode="after")
    def _columns_suit_the_layout(self) -> Self:
        others = {"image", "score", "class"}.intersection(self.output.columns)
        if self.layout != "end-to-end" and others:
            raise ValueError(f"in layout {self.layout}, columns name only the box's four values")
        if self.layout == "end-to-end" and self.output.columns and not {"score", "class"} <= others:
            raise ValueError("in layout end-to-end, columns must include score and class")
        return self

    @model_validator(mode="after")
    def _each_batch_has_a_rate(self) -> Self:
        if without := self.batch.keys() - self.fps.keys():
            raise ValueError(f"batch names the device '{min(without)}', so fps must name it too")
        return self

    @model_validator(mode="after")
    def _only_detectors_are_shaped(self) -> Self:
        if self.input and self.input.shaped and self.kind != "detection":
            raise ValueError("only a detector's input can be shaped; remove that key")
        return self

    @property
    def runnable(self) -> bool:
        """Return whether the variant has a real model, and not only figures to emulate."""
        return bool(self.file or self.built_in)

    @property
    def kind(self) -> Kind:
        return "classification" if self.layout in CLASSIFIER_LAYOUTS else "detection"

    @computed_field(repr=False)  # type: ignore[prop-decorator]
    @property
    def class_names(self) -> tuple[str, ...]:
        return self._class_names

    @property
    def reported_names(self) -> list[str]:
        """Return the names that an answer can hold. A detector never reports its background."""
        return [n for n in self.class_names if self.kind == "classification" or is_object(n)]

    @property
    def preprocessing(self) -> Input:
        """Return `input`, which every runnable variant has. Raise ValueError for other variants."""
        if self.input is None:
            raise ValueError(f"variant '{self.name}' has no model to run")
        return self.input

    @property
    def framing(self) -> Input:
        """Return `preprocessing`, with the values of `shaped` and `max_stretch` that apply.

        A built-in model's are not part of `input`, so that all releases read a catalog alike.
        """
        return _framing(self.preprocessing, self.built_in, self.kind)

    @property
    def key(self) -> str:
        """Return the ONNX file's identity. It is safe in a file name, and the same everywhere."""
        if self.built_in is None:
            return self.sha256 or ""
        width, height = self.preprocessing.size
        size = "any" if self.built_in == DETR.name else f"{width}x{height}"
        weights = RELEASES[self.built_in].sha256[:12]
        return f"{self.built_in}-{size}-{self.precision}-{weights}-r{RECIPE}"

    @property
    def least_memory_mb(self) -> float:
        """Return the size of the weights of a built-in model, or 0 for any other model."""
        share = {"float": 1, "fp16": 1 / 2, "int8": 1 / 4}[self.precision]
        return share * RELEASES[self.built_in].size / 2**20 if self.built_in else 0

    @property
    def folder(self) -> Path:
        """Return the folder of the variant's catalog."""
        return self._folder

    @property
    def own_path(self) -> Path | None:
        """Return the path that the catalog gives for the ONNX file. The file need not exist."""
        return self._folder / self.file.replace("\\", "/") if self.file else None

    def placed(self, folder: Path, class_names: tuple[str, ...]) -> Self:
        """Return a copy that knows its catalog's folder and the names that `labels` stands for."""
        copy = self.model_copy()
        if self.built_in == DETR.name and self.input:
            spec = self.input.model_copy(update={"filter": "bilinear", **IMAGENET})
            copy = self.model_copy(update={"input": spec, "layout": "detr"})
            class_names = COCO_BY_ID
        copy._folder = folder
        copy._class_names = class_names
        return copy


@lru_cache(maxsize=1024)
def _framing(spec: Input, built_in: str | None, kind: Kind) -> Input:
    if kind == "classification":
        return spec.model_copy(update={"max_stretch": ANY_STRETCH})
    if built_in is None or spec.shaped is False:
        return spec
    # DETR was trained on undistorted photos, and YOLOv4 on photos that were made square.
    max_stretch = 1.0 if built_in == DETR.name else spec.max_stretch
    return spec.model_copy(update={"shaped": True, "max_stretch": max_stretch})


class _CatalogFile(Section):
    version: float = VERSION
    models: dict[Name, Annotated[tuple[Variant, ...], Field(min_length=1)]]
    labels: dict[Name, Annotated[tuple[ClassName, ...], Field(min_length=1)]] = Field(
        default_factory=dict
    )


@dataclass(frozen=True)
class Catalog:
    path: Path
    families: dict[str, tuple[Variant, ...]]


def built_in_catalogs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILT_IN.glob("*.yaml"))}


def load_catalog(path: Path, text: str | None = None) -> Catalog:
    """Read a catalog, whether or not its model files are here. Raises InputError with the line.

    `text` takes the place of the file's content.
    """
    document = Document(path, text=text)
    written = document.parse(_CatalogFile, VERSION)
    label_lists = {"coco": COCO} | written.labels
    families = {}
    for family, variants in written.models.items():
        placed: list[Variant] = []
        for position, variant in enumerate(variants):
            at = ("models", family, position)
            if variant.labels not in label_lists:
                hint = suggest(variant.labels, label_lists)
                raise document.error((*at, "labels"), f"no such list under 'labels'; {hint}")
            placed.append(variant.placed(path.absolute().parent, label_lists[variant.labels]))
            _check_source(document, at, variant)
            if fault := family_conflict(placed[-1], placed[:-1]):
                raise document.error((*at, fault[0]), fault[1])
        families[family] = tuple(placed)
    return Catalog(path, families)


def family_conflict(variant: Variant, family: list[Variant]) -> tuple[str, str] | None:
    """Return the key at fault and the reason if `variant` cannot join `family`, or else None."""
    if any(other.name == variant.name for other in family):
        return "name", f"'{variant.name}' is used twice in this family; change one"
    repeated = [name for name, count in Counter(variant.reported_names).items() if count > 1]
    # ImageNet has two classes called crane. For a detector, a repeated name is a mistake.
    if repeated and variant.kind == "detection":
        return "labels", f"the class name '{repeated[0]}' is there twice; change one"
    other = next((other for other in family if other.runnable), None)
    if other is None or not variant.runnable:
        return None
    if other.kind != variant.kind:
        return "layout", (
            f"'{variant.name}' does {variant.kind} but '{other.name}' does {other.kind}; "
            "give each kind a family of its own"
        )
    if odd := sorted(set(other.reported_names) ^ set(variant.reported_names)):
        return "labels", (
            f"'{variant.name}' and '{other.name}' must have the same labels to share a family, "
            f"but only one of them has {', '.join(map(repr, odd[:5]))}"
        )
    return None


def _check_source(document: Document, at: Location, variant: Variant) -> None:
    if variant.file and variant.built_in:
        raise document.error((*at, "built_in"), "give either file or built_in, not both")
    if not variant.runnable:
        if variant.sha256 or variant.input:
            raise document.error((*at, "file"), "this is required for a real model; add it")
        return
    if variant.input is None:
        raise document.error((*at, "input"), "this is required; add it, such as {size: 416}")
    if variant.file and not variant.sha256:
        raise document.error(
            (*at, "sha256"), f"this is required; add what 'sha256sum {variant.file}' prints"
        )
    if variant.file and "layout" not in variant.model_fields_set:
        raise document.error((*at, "layout"), "this is required; infida models import finds it")
    if variant.built_in:
        if variant.built_in not in RELEASES:
            hint = suggest(variant.built_in, RELEASES)
            raise document.error((*at, "built_in"), f"there is no such model; {hint}")
        if any(side % SIDE_STEP for side in variant.input.size):
            raise document.error((*at, "input", "size"), "should be a multiple of 32")
        fixed = {"sha256", "layout", "output", "labels"} & variant.model_fields_set
        if fixed or variant.input != Input(size=variant.input.size, shaped=variant.input.shaped):
            raise document.error(
                (*at, min(fixed, default="input")),
                "a built-in model takes only an input size, shaped, a precision and a "
                "calibration; remove the rest",
            )
