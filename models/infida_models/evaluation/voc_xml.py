"""Pascal VOC's labels: an XML file for each image, with boxes in pixels."""

import contextlib
import math
import re
from pathlib import Path
from xml.etree import ElementTree

from infida_base.errors import InputError
from infida_base.files import read_text
from infida_models.evaluation.pixel_boxes import Box, Marked, samples_in_shares
from infida_models.evaluation.samples import Dataset, upright_size
from infida_models.labels import MODEL_LABELLED

_DECLARATION = re.compile(r"^\s*<\?xml[^>]*>")


def read_voc(images: list[Path], files: list[Path | None]) -> Dataset:
    """Read each image's XML file. An image without a file counts as showing no object."""
    marked = [
        _marked(file, image) if file else Marked(image, None, ())
        for image, file in zip(images, files, strict=True)
    ]
    samples = samples_in_shares(marked, next(filter(None, files)).parent)
    return Dataset(samples, "the XML files", files.count(None), count_model_labelled(files))


def count_model_labelled(files: list[Path | None]) -> int:
    return sum(f"<annotation>{MODEL_LABELLED}" in _text(file) for file in files if file)


def _text(path: Path) -> str:
    try:
        return read_text(path)
    except InputError:
        content = path.read_bytes()
        if declared := re.search(rb"""encoding=["']([\w-]+)""", content[:100]):
            with contextlib.suppress(LookupError, UnicodeDecodeError):
                return content.decode(declared[1].decode())
        raise


def _marked(path: Path, image: Path) -> Marked:
    try:
        root = ElementTree.fromstring(_DECLARATION.sub("", _text(path)))
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML: {error}") from error
    if root.tag != "annotation":
        raise InputError(f"{path} is not in Pascal VOC's format; export as that, YOLO or COCO")

    def number(element: ElementTree.Element, tag: str, default: str = "") -> float:
        text = (element.findtext(tag) or "").strip() or default
        with contextlib.suppress(ValueError):
            if math.isfinite(float(text)):
                return float(text)
        raise InputError(f"{path}: {tag} should be a number with a decimal point, not '{text}'")

    width, height = number(root, "size/width", "0"), number(root, "size/height", "0")
    if min(width, height) <= 0:
        width, height = upright_size(image)
    boxes = []
    for thing in root.findall("object"):
        x1, y1, x2, y2 = (
            number(thing, f"bndbox/{tag}") for tag in ("xmin", "ymin", "xmax", "ymax")
        )
        name = (thing.findtext("name") or "").strip()
        if not name or x2 < x1 or y2 < y1 or max(x1, y1) > max(width, height):
            raise InputError(
                f"{path}: an object has no name, or a box that is reversed or outside the "
                f"{width:g}×{height:g} image ({x1:g}, {y1:g}, {x2:g}, {y2:g})"
            )
        # As in VOC's own evaluation, a difficult object counts neither for nor against a model.
        difficult = (thing.findtext("difficult") or "").strip().lower() in ("1", "true")
        boxes.append(Box(name, (x1, y1, x2, y2), difficult))
    return Marked(image, (width, height), boxes)
