"""Labelled images, in the one form that every label format is read into."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from mimetypes import guess_type
from pathlib import Path

from infida_base.errors import InputError
from infida_base.files import files_under
from infida_base.progress import note
from infida_models.vision.decoding import upright_size_of
from infida_models.vision.formats import ImageError

IMAGE_FOLDERS = ("images", "jpegimages", "image", "img", "imgs")
_SUFFIXES = (
    ".jpg",
    ".jpeg",
    ".jpe",
    ".jfif",
    ".png",
    ".webp",
    ".bmp",
    ".tif",
    ".tiff",
    ".gif",
    ".avif",
    ".heic",
    ".heif",
)


@dataclass(frozen=True)
class Annotation:
    label: str
    box: tuple[float, float, float, float] = (0, 0, 1, 1)
    """The values are left, top, width and height, as shares of the upright image."""
    crowd: bool = False


@dataclass(frozen=True)
class Sample:
    image: Path
    annotations: tuple[Annotation, ...]


@dataclass(frozen=True)
class Dataset:
    samples: list[Sample]
    names_from: str | None
    """This says where the class names were read.

    It is None if the model's own names were assumed.
    """
    unlabelled: int = 0
    """This is the number of images that have no label file."""
    model_labelled: int = 0
    """This is the number of images whose labels say that a model has made them."""


def name_of(samples: Sequence[Sample]) -> str:
    """Return a name for the catalog's `measured_on`. It stays the same if the data is moved."""
    folder = Path(os.path.commonpath([sample.image.resolve().parent for sample in samples]))
    if folder.name.lower() in IMAGE_FOLDERS:
        folder = folder.parent
    contents = sorted((sample.image.name, len(sample.annotations)) for sample in samples)
    digest = hashlib.sha256(ascii(contents).encode()).hexdigest()[:6]
    readable = "".join(filter(str.isprintable, folder.name))[:60].strip()
    return f"{readable or 'data'} ({len(samples)} images, {digest})"


def label_files(images: list[Path], suffix: str, folders: tuple[str, ...]) -> list[Path | None]:
    """Return each image's label file, or None for an image that has none.

    The file lies beside the image, or at the same path with one of `folders` in place of the image
    folder.
    """

    @cache
    def listing(folder: Path) -> dict[str, Path]:
        # Files from Windows may differ in letter case.
        return {path.name.lower(): path for path in folder.iterdir()} if folder.is_dir() else {}

    def find(image: Path) -> Path | None:
        parts = image.absolute().parent.parts
        places = [image.absolute().parent]
        for depth in reversed(range(1, len(parts))):
            if parts[depth].lower() in IMAGE_FOLDERS:
                siblings = listing(Path(*parts[:depth]))
                places += [Path(siblings[f], *parts[depth + 1 :]) for f in folders if f in siblings]
        name = image.stem + suffix
        exact = (place / name for place in places if (place / name).is_file())
        folded = (listing(place).get(name.lower()) for place in places)
        return next(exact, None) or next(filter(None, folded), None)

    return [find(image) for image in images]


def is_image(path: Path) -> bool:
    # macOS leaves a hidden ._name.jpg beside each file that it copies.
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")


def images_in(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    files = sorted(files_under(folder))
    others = (path for path in files if not is_image(path))
    if unread := [p for p in others if (guess_type(p.name)[0] or "").startswith("image/")]:
        note(f"warning: leaving out {len(unread):,} images of other formats, such as {unread[0]}")
    if images := [*filter(is_image, files)]:
        return images
    raise InputError(f"there are no images in {folder}")


def upright_size(image: Path) -> tuple[int, int]:
    try:
        return upright_size_of(image.read_bytes())
    except ImageError as error:
        raise InputError(f"{image}: {error}") from error
