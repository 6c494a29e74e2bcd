"""The images that are sent."""

import io
from itertools import chain
from pathlib import Path

from PIL import Image

from infida_base.errors import InputError
from infida_base.files import files_under
from infida_base.progress import note
from infida_models.evaluation.footage import pictures_in
from infida_models.storage.store import ModelStore
from infida_models.vision.formats import MAX_BYTES, ImageError, is_video, sniff

_DETECTOR_SIDE = 416
_FRAMES = 100
_MAX_TOTAL_BYTES = 256 << 20


def default_payload(emulated: bool) -> bytes:
    """Return the sample photo at a detector's input size, or a small JPEG if no model runs."""
    if emulated:
        return _jpeg(_pattern(96))
    try:
        with Image.open(ModelStore().sample_photo()) as photo:
            return _jpeg(photo.resize((_DETECTOR_SIDE, _DETECTOR_SIDE)))
    except InputError as error:
        note(f"warning: sending a generated image, for lack of the sample photo: {error}")
        return _jpeg(_pattern(_DETECTOR_SIDE))


def payloads_from(folder: Path) -> list[bytes]:
    """Return the folder's images in name order, up to a memory limit. Skip other files.

    A video gives frames from all over its length.
    """
    if not folder.exists():
        raise InputError(f"there is no folder {folder}")
    images: list[bytes] = []
    total = 0
    files = [folder] if folder.is_file() else sorted(files_under(folder))
    frames = max(_FRAMES // max(sum(map(is_video, files)), 1), 1)
    for path in chain.from_iterable(pictures_in(f, frames) if is_video(f) else [f] for f in files):
        if not path.is_file() or path.stat().st_size > MAX_BYTES:
            continue
        content = path.read_bytes()
        try:
            sniff(content)
        except ImageError:
            continue
        total += len(content)
        if total > _MAX_TOTAL_BYTES:
            note(f"warning: sending only the first {len(images)} images, to bound memory")
            break
        images.append(content)
    if not images:
        raise InputError(
            f"{folder} holds no image that a node reads, such as JPEG or PNG, and no video"
        )
    return images


def _pattern(side: int) -> Image.Image:
    return Image.effect_mandelbrot((side, side), (-2, -1.5, 1, 1.5), 64).convert("RGB")


def _jpeg(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "JPEG", quality=85)
    return buffer.getvalue()
