"""Finding which images of a data set to measure on. Training images give too high an accuracy."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TypeVar

from infida_base.document import Document
from infida_base.errors import InputError
from infida_base.files import files_under, read_text
from infida_base.progress import note
from infida_models.evaluation.samples import IMAGE_FOLDERS, images_in, is_image

# The best split comes first. CVAT's folders are named like obj_valid_data, and COCO's like val2017.
_SPLITS = [
    re.compile(rf"(.*[_-])?({words})([_-]?\d{{2,4}})?([_-].*)?", re.IGNORECASE)
    # COCO's test-dev is a test split, so "dev" counts only as a whole name.
    for words in ("val|valid|validation|eval|^dev$", "test|testing", "train|training")
]
_ORDER = ("validation", "test", "training")
T = TypeVar("T")


def is_split(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in _SPLITS)


def best_split(source: Path, named: Iterable[tuple[str, T]]) -> T | None:
    """Return the item whose name is that of the best split to measure on, and tell the user.

    Return None if no name is that of a split.
    """
    named = list(named)
    for kind, pattern in zip(_ORDER, _SPLITS, strict=True):
        found = [(name, thing) for name, thing in named if pattern.fullmatch(name)]
        if len(found) > 1:
            names = " and ".join(name for name, _ in found)
            raise InputError(f"{source} has the {kind} splits {names}; give --data one of them")
        if found:
            note(f"Using the {kind} split '{found[0][0]}' of {source}")
            if kind == "training":
                note("warning: it has no validation split, so the accuracy may be too high")
            return found[0][1]
    return None


def split_folder(root: Path, folders_are_classes: bool = False) -> Path:
    """Return the split to measure on if `root` is the top of a data set, or else `root`."""
    folders = sorted(path for path in root.iterdir() if path.is_dir())
    for folder in [root, *(path for path in folders if path.name.lower() in IMAGE_FOLDERS)]:
        inner = sorted(
            p for p in folder.glob("[!.]*") if p.is_dir() and any(map(is_image, files_under(p)))
        )
        splits = [(path.name, path) for path in inner if is_split(path.name)]
        # "train" is also a class, so a folder of that name alone among others is no split.
        if len(splits) > 1 or len(splits) == len(inner):
            found = best_split(root, splits)
            if found:
                return found
        if splits and not folders_are_classes:
            note(
                f"warning: '{splits[0][0]}' is measured together with the rest of {folder}; "
                "if those folders are splits, give --data one of them"
            )
    return root


def described_images(path: Path) -> tuple[list[Path], Path]:
    """Return the images that a data.yaml or Darknet's obj.data names, and the class names' file."""
    if path.suffix.lower() == ".data":
        lines = (line.partition("=") for line in read_text(path).split("\n"))
        values = {key.strip().lower(): value.strip() for key, _, value in lines if value.strip()}
        names = locate(values.get("names", ""), path.parent)
        if names is None:
            raise InputError(f"{path}: cannot find its names file '{values.get('names', '')}'")
        written = {key: [value] for key, value in values.items()}
        root = ""
    else:
        data = Document(path).data
        names = path
        written = {k: v if isinstance(v, list) else [v] for k, v in data.items() if v}
        root = data.get("path") or ""
    places = best_split(path, written.items())
    if places is None:
        raise InputError(f"{path} names no validation images; add 'val' or 'valid' to it")
    images = []
    for place in map(str, places):
        under_root = f"{root}/{place}" if root else place
        found = locate(under_root, path.parent) or locate(place, path.parent)
        if found is None:
            raise InputError(
                f"{path}: cannot find '{place}'; correct it, or give --data that folder"
            )
        images += images_in(found) if found.is_dir() else listed_images(found)
    return images, names


def locate(written: str, folder: Path) -> Path | None:
    """Find the file that a path from another machine stands for.

    Return the longest ending of that path that exists here, or None.
    """
    parts = PurePosixPath(written.strip("\"'").replace("\\", "/")).parts
    # Darknet's paths are relative to where it was run, usually the folder above.
    bases = [folder, folder.absolute().parent, Path()]
    for start in range(len(parts)):
        if start == 0:
            allowed = bases
        elif len(parts) - start > 2:
            allowed = bases[:2]
        else:
            # A short ending such as "images" must not match outside the data set.
            allowed = bases[:1]
        for base in allowed:
            try:
                found = base.joinpath(*parts[start:])
                if found.exists():
                    return found
            except (OSError, ValueError):  # The text is too long for a path, or is not text.
                break
    return None


def listed_images(listing: Path) -> list[Path]:
    @cache
    def by_name() -> dict[str, list[Path]]:
        found = defaultdict(list)
        for path in filter(is_image, files_under(listing.parent)):
            found[path.name.lower()].append(path)
        return found

    images = []
    for number, line in enumerate(read_text(listing).split("\n"), 1):
        name = line.strip().strip("\"'").replace("\\", "/")
        if not name:
            continue
        image = locate(name, listing.parent)
        same_name = (
            [image] if image and is_image(image) else by_name()[name.rpartition("/")[2].lower()]
        )
        if len(same_name) != 1:
            fault = f"{len(same_name)} images here could be" if same_name else "there is no image"
            raise InputError(
                f"{listing}, line {number}: {fault} {name[:200]!r}; "
                "give a list of images, a folder, or a COCO JSON file"
            )
        images += same_name
    if not images:
        raise InputError(f"{listing} lists no images")
    return images
