"""The photos on which an imported model is tried."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.storage.store import ModelStore
from infida_models.vision.decoding import decode
from infida_models.vision.formats import ImageError


@dataclass(frozen=True)
class Photo:
    name: str
    content: bytes
    shows_a_person: bool = False
    """This is true for the sample photos."""


def read_photo(path: Path) -> Photo:
    try:
        content = path.read_bytes()
        decode(content, lambda size: (1, 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ImageError as error:
        raise InputError(f"{path}: {error}") from error
    return Photo(path.name, content)


def photos_for_test_runs(own: Path | None) -> list[Photo]:
    """Return at least three photos: the user's, then samples, and then generated images.

    A sample is downloaded only if no real photo is on this machine.
    """
    photos = [read_photo(own)] if own else []
    store = ModelStore()
    try:
        samples = store.photos_at_hand()
        if not samples and not photos:
            samples = [store.sample_photo()]
        photos += [Photo("the sample photo", path.read_bytes(), True) for path in samples[:2]]
    except InputError as error:
        note(f"warning: {error}. The model is not tried on a real photo; give one with --photo")
    return [*photos, *(_pattern(seed) for seed in range(3 - len(photos)))]


def _pattern(seed: int) -> Photo:
    buffer = io.BytesIO()
    blocks = Image.fromarray(np.random.default_rng(seed).integers(0, 256, (24, 24, 3), np.uint8))
    blocks.resize((480, 480), Image.Resampling.NEAREST).save(buffer, "PNG")
    return Photo("a generated image", buffer.getvalue())
