"""Labelled images, in the one form that every label format is read into."""

from dataclasses import dataclass
from pathlib import Path

from infida_base.errors import InputError
from infida_models.vision.decoding import decode
from infida_models.vision.formats import ImageError

_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".bmp", ".tif", ".tiff", ".gif")


@dataclass(frozen=True)
class Annotation:
    label: str
    box: tuple[float, float, float, float] = (0, 0, 1, 1)
    """Left, top, width and height, as shares of the upright image."""
    crowd: bool = False


@dataclass(frozen=True)
class Sample:
    image: Path
    annotations: tuple[Annotation, ...]


def is_image(path: Path) -> bool:
    # macOS leaves a hidden ._name.jpg beside each file that it copies.
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")


def images_in(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    if images := sorted(path for path in folder.rglob("*") if is_image(path)):
        return images
    raise InputError(f"there are no images in {folder}")


def upright_size(image: Path) -> tuple[int, int]:
    try:
        return decode(image.read_bytes(), lambda size: (1, 1)).size
    except ImageError as error:
        raise InputError(f"{image}: {error}") from error
