"""Calibration images, from which the quantizer learns each layer's range of values."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from infida_base.errors import InputError
from infida_models.catalog import Input
from infida_models.vision.decoding import Picture, decode, upright
from infida_models.vision.formats import ImageError
from infida_models.vision.preprocessing import Floats, as_tensor, from_picture, tensor_of

_VIEWS = 12


def samples_of(paths: Sequence[Path], spec: Input, most: int) -> Iterator[Floats]:
    """Yield up to `most` of the images as tensors, evenly spread over the list."""
    step = math.ceil(len(paths) / most)
    for path in paths[::step]:
        try:
            yield tensor_of(path.read_bytes(), spec)
        except ImageError as error:
            raise InputError(f"{path}: {error}") from error


def views_of(photo: Path, spec: Input) -> Iterator[Floats]:
    """Yield crops, mirror images and tints of one photo. They stand in for a set of photos."""
    picture = decode(photo.read_bytes())
    whole = upright(picture.pixels, picture.orientation)
    random = np.random.default_rng(0)
    for view, share in enumerate(np.linspace(1, 0.3, _VIEWS)):
        width, height = (max(int(side * share), 1) for side in picture.size)
        left = random.integers(picture.size[0] - width + 1)
        top = random.integers(picture.size[1] - height + 1)
        crop = whole[top : top + height, left : left + width]
        if view % 2:
            crop = crop[:, ::-1]
        gains = random.uniform(0.7, 1.4) * random.uniform(0.85, 1.15, 3)
        tinted = (crop * gains.astype(np.float32)).clip(0, 255).astype(np.uint8)
        prepared = from_picture(Picture(tinted, (width, height), 1, (width, height)), spec)
        yield as_tensor(prepared.pixels, spec)
