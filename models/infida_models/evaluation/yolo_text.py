"""YOLO's text labels: a file for each image, a line for each object."""

import re
from pathlib import Path

from infida_base.document import Document
from infida_base.errors import InputError
from infida_base.files import read_text
from infida_base.progress import note
from infida_models.evaluation.samples import Annotation, Sample, images_in, is_image
from infida_models.labels import read_class_names

_NAME_FILES = ("classes.txt", "labels/classes.txt", "*.names", "data.yaml")
# Labelling tools let a box hang a little over the edge.
_OVERHANG = 0.05


def read_yolo(data: Path, model_names: tuple[str, ...] | None) -> list[Sample]:
    """`data` is a folder, a list of images or a data.yaml. Its own names outrank the model's."""
    described = data.suffix.lower() in (".yaml", ".yml")
    source = _validation_set(data) if described else data
    folder = source if source.is_dir() else source.parent
    images = images_in(source) if source.is_dir() else _listed_images(source)
    names = model_names
    if names_file := data if described else _names_file(folder):
        note(f"Reading the labels' class names from {names_file}")
        names = read_class_names(names_file)
    if names is None:
        raise InputError(
            f"the variants number their classes differently; add {folder / 'classes.txt'} "
            "with the names that the labels' numbers stand for"
        )
    files = {image: _label_file(image) for image in images}
    if not any(files.values()):
        raise InputError(
            f"{data} has no labels: give a COCO JSON file, or put a .txt file beside each image "
            "or in a 'labels' folder beside 'images'"
        )
    # An image without a file is one with nothing in it.
    return [
        Sample(image, _annotations(file, names) if file else ()) for image, file in files.items()
    ]


def _names_file(folder: Path) -> Path | None:
    found = [path for pattern in _NAME_FILES for path in sorted(folder.glob(pattern))]
    # A data.yaml lies above its splits: at most as far up as from images/val.
    found += [above / "data.yaml" for above in folder.absolute().parents[:2]]
    return next((path for path in found if path.is_file()), None)


def _validation_set(path: Path) -> Path:
    document = Document(path)
    split, root = document.data.get("val"), document.data.get("path", "")
    if isinstance(split, str) and split and isinstance(root, str):
        # Exports often carry the paths of the machine that made them.
        for place in (Path(root, split), split, split.removeprefix("../")):
            if (path.parent / place).exists():
                return path.parent / place
    raise document.error(("val",), "should name one folder or list of images that exists")


def _listed_images(listing: Path) -> list[Path]:
    images = []
    for number, line in enumerate(read_text(listing).split("\n"), 1):
        if not (name := line.strip().replace("\\", "/")):
            continue
        # Darknet's lists are relative to where it was run, usually the folder above.
        places = (
            base / name for base in (listing.parent, listing.absolute().parent.parent, Path())
        )
        image = next((path for path in places if is_image(path) and path.is_file()), None)
        if image is None:
            raise InputError(
                f"{listing}, line {number}: there is no image {name[:200]!r}; "
                "give a list of images, a folder, or a COCO JSON file"
            )
        images.append(image)
    return images


def _label_file(image: Path) -> Path | None:
    beside = image.absolute().with_suffix(".txt")
    before, found, after = str(beside).rpartition("/images/")
    places = [beside, Path(before, "labels", after)] if found else [beside]
    return next((path for path in places if path.is_file()), None)


def _annotations(path: Path, names: tuple[str, ...]) -> tuple[Annotation, ...]:
    annotations = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            try:
                annotations.append(_annotation(line, names))
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error} (found {line[:80]!r})") from error
    return tuple(annotations)


def _annotation(line: str, names: tuple[str, ...]) -> Annotation:
    words = line.split()
    numeric = all(re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", word) for word in words)
    if not numeric or len(words) < 5 or len(words) % 2 == 0:
        raise ValueError("expected 'class x y width height', with spaces and decimal points")
    number, *shares = map(float, words)
    if not number.is_integer() or not 0 <= number < len(names):
        raise ValueError(f"the class should be a number from 0 to {len(names) - 1}")
    if not all(-_OVERHANG <= share <= 1 + _OVERHANG for share in shares):
        raise ValueError("positions should be shares of the image from 0 to 1, not pixels")
    if len(shares) == 4:
        x, y, width, height = shares
        return Annotation(names[int(number)], (x - width / 2, y - height / 2, width, height))
    xs, ys = shares[::2], shares[1::2]  # An outline, of which the box is enough.
    return Annotation(names[int(number)], (min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)))
