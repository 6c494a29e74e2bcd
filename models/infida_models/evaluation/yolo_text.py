"""YOLO's text labels: a file for each image, a line for each object."""

import json
import os
import re
from pathlib import Path

from infida_base.errors import InputError
from infida_base.files import read_text
from infida_models.evaluation.samples import IMAGE_FOLDERS, Annotation, Dataset, Sample
from infida_models.evaluation.splits import is_split
from infida_models.labels import comparable
from infida_models.names_files import read_class_names

_NAME_FILES = (
    "classes.txt",
    "_classes.txt",
    "labels/classes.txt",
    "*.names",
    "*.labels",
    "data.yaml",
    "data.yml",
    "dataset.yaml",
    "notes.json",
)
# Labelling tools let a box hang a little over the edge.
_OVERHANG = 0.05

Names = tuple[str, ...]


def read_yolo(
    top: Path,
    images: list[Path],
    files: list[Path | None],
    names_file: Path | None,
    model_names: Names | None,
) -> Dataset:
    """Read each image's text file.

    An image without a file counts as showing no object. The model's class names are used only if
    the data set has none of its own.
    """
    folder = Path(os.path.commonpath([image.absolute().parent for image in images]))
    label_folder = next(filter(None, files)).parent
    found = (
        (names_file, read_class_names(names_file))
        if names_file
        else _own_names(top.absolute(), folder, label_folder)
    )
    names = found[1] if found else model_names
    if names is None:
        raise InputError(
            f"the variants number their classes differently; add {folder / 'classes.txt'} "
            "with the names that the labels' numbers stand for"
        )
    samples = [
        Sample(image, _annotations(file, names) if file else ())
        for image, file in zip(images, files, strict=True)
    ]
    return Dataset(samples, str(found[0]) if found else None, files.count(None))


def _own_names(top: Path, folder: Path, label_folder: Path) -> tuple[Path, Names] | None:
    """Return the nearest file of class names, and the names in it.

    Look beside the labels and the images first, and then in the data set's folders above them.
    """
    places = [label_folder, folder]
    while (
        top in folder.parents
        or folder.name.lower() in (*IMAGE_FOLDERS, "obj")
        or is_split(folder.name)
    ):
        folder = folder.parent
        places.append(folder)
    for height, place in enumerate(places):
        # Further up, a file such as other.names may belong to another model.
        any_name = "*" if height < 2 or place == top else "obj"
        patterns = [pattern.replace("*", any_name) for pattern in _NAME_FILES]
        paths = [p for pattern in patterns for p in sorted(place.glob(pattern)) if p.name[0] != "."]
        found = [(path, names) for path in paths if (names := _names_in(path))]
        if len({tuple(map(comparable, names)) for _, names in found}) > 1:
            listed = " and ".join(str(path) for path, _ in found)
            raise InputError(
                f"{listed} name the classes differently; put the one that is right for the labels "
                f"in {label_folder}, as classes.txt, and no other"
            )
        if found:
            return found[0]
    return None


def _names_in(path: Path) -> Names | None:
    if path.suffix != ".json":
        return read_class_names(path)
    # Label Studio lists its classes in notes.json. Other tools use that name for other things.
    try:
        names = {entry["id"]: entry["name"] for entry in json.loads(read_text(path))["categories"]}
        return tuple(str(names.get(n, "N/A")) for n in range(min(max(names), 99_999) + 1))
    except (ValueError, KeyError, TypeError):
        return None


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
    # The line holds the points of an outline. Only the box around them is needed.
    xs, ys = shares[::2], shares[1::2]
    return Annotation(names[int(number)], (min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)))
