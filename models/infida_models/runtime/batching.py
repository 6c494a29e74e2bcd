"""Checking that a model answers for every image of a batch.

Some exports accept a batch and answer only for its first image.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from infida_models.catalog import Input
from infida_models.vision.decoding import Picture
from infida_models.vision.layouts.base import Raw
from infida_models.vision.preprocessing import Prepared, from_picture

_BLOCKS = 6


def generated_images(spec: Input, count: int) -> list[Prepared]:
    """Return images that all differ. Each has random blocks, and a tint of its own."""
    random = np.random.default_rng(0)
    images = []
    for number in range(count):
        tint = np.roll([1, 0.6, 0.3], number)
        pixels = (random.uniform(0, 255, (_BLOCKS, _BLOCKS, 3)) * tint).astype(np.uint8)
        size = _BLOCKS, _BLOCKS
        # A model whose input follows the image is measured on its largest input.
        shown = spec.size if spec.resize == "fit" else size
        images.append(from_picture(Picture(pixels, shown, 1, size), spec))
    return images


def batches_correctly(
    run: Callable[[list[Prepared]], Sequence[Raw]], spec: Input, batch: int
) -> bool:
    """Return whether different images give the same results in one batch as they do alone."""
    images = generated_images(spec, batch)
    alone = [run([image])[0] for image in images]
    # If all images give one result, such as no detections, agreement would prove nothing.
    if any(_same(first, second) for first, second in pairwise(alone)):
        return False
    try:
        return all(map(_same, alone, run(images)))
    except Exception:  # ONNX Runtime's errors share no base class. Too few answers raise too.
        return False


def _same(first: Raw, second: Raw) -> bool:
    # A batch may use other kernels, whose rounding differs.
    return all(
        a.shape == b.shape and np.allclose(a, b, rtol=0.01, atol=0.002, equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )
