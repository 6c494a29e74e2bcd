"""Making an image smaller for a narrow link, while keeping what the models will look at."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

from PIL import Image

from infida_models.catalog import Input
from infida_models.vision.decoding import decode, upright
from infida_models.vision.framing import Size, shrunk_size
from infida_models.vision.resizing import resize, resize_smoothly

# These values were chosen by mAP and bytes on COCO images at camera size; docs/routing.md has
# the figures. A model needs fine detail and colour more than an eye does, so all frequencies get
# the same step.
_QUANTIZATION_STEPS = (8, 12, 18)
_MOST_BYTES_PER_PIXEL = 0.55


@dataclass(frozen=True)
class Shrunk:
    body: bytes
    """The body is an upright JPEG without metadata."""
    size: Size
    original_size: Size
    """This is the size of the client's image, when it is upright."""


def shrink(body: bytes, inputs: Sequence[Input], tiles: bool = False) -> Shrunk:
    """Encode the image as a small JPEG for `inputs`, or raise ImageError. This is thread-safe."""
    picture = decode(body, lambda size: shrunk_size(size, inputs, tiles))
    size = shrunk_size(picture.size, inputs, tiles)
    if any(spec.filter != "none" for spec in inputs):
        pixels = resize_smoothly(picture, size, (0, 0), size, "bicubic")
    else:
        stored = size[::-1] if picture.sideways else size
        pixels = upright(resize(picture, stored, stored), picture.orientation)
    for step in _QUANTIZATION_STEPS:
        buffer = io.BytesIO()
        tables = [[step] * 64] * 2
        Image.fromarray(pixels).save(buffer, "JPEG", qtables=tables, subsampling=0, optimize=True)
        if buffer.tell() <= _MOST_BYTES_PER_PIXEL * size[0] * size[1]:
            break
    return Shrunk(buffer.getvalue(), size, picture.size)
