"""From an encoded image to the tensor that a variant was trained on, and the way back."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Input
from infida_models.images import Picture, Pixels, Size, decode, upright

Floats = NDArray[np.float32]

# Interpolation weights are in 256ths, so that a weighted pixel fits 16 bits.
_WEIGHT_BITS = 8


@dataclass(frozen=True)
class Prepared:
    tensor: Floats
    """Channels, rows, columns."""
    size: Size
    """Width and height of the upright image."""
    scale: tuple[float, float]
    offset: tuple[float, float]
    """A point of the image lies at point × scale + offset in the tensor."""


def prepare(body: bytes, spec: Input) -> Prepared:
    """Raises ImageError. Safe to call from many threads."""
    return from_picture(decode(body, lambda size: _scaled_size(size, spec)), spec)


def from_picture(picture: Picture, spec: Input) -> Prepared:
    scaled = _scaled_size(picture.size, spec)
    width, height = shown = min(scaled[0], spec.size[0]), min(scaled[1], spec.size[1])
    # Turning the small result upright costs less than turning the photo.
    order = slice(None, None, -1 if picture.sideways else 1)
    pixels = _resample(picture, scaled[order], shown[order])
    pixels = upright(pixels, picture.orientation)
    left, top = (spec.size[0] - width) // 2, (spec.size[1] - height) // 2
    if spec.resize == "pad":
        left = top = 0
    if shown != spec.size:
        canvas = np.full((spec.size[1], spec.size[0], 3), spec.fill, np.uint8)
        canvas[top : top + height, left : left + width] = pixels
        pixels = canvas
    scale = scaled[0] / picture.size[0], scaled[1] / picture.size[1]
    offset = left - (scaled[0] - width) / 2, top - (scaled[1] - height) / 2
    return Prepared(_normalise(pixels, spec), picture.size, scale, offset)


def _scaled_size(size: Size, spec: Input) -> Size:
    if spec.resize == "stretch":
        return spec.size
    choose = max if spec.resize == "crop" else min
    scale = choose(spec.size[0] / size[0], spec.size[1] / size[1])
    return max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)


def _resample(picture: Picture, scaled: tuple[int, ...], shown: tuple[int, ...]) -> Pixels:
    """The middle `shown` pixels of the picture at size `scaled`.

    This is two-tap bilinear, as in Darknet and OpenCV. Pillow's filter of that name also blurs,
    which moves scores away from what the detectors were trained to give.
    """
    height, width, _ = picture.pixels.shape
    rows = picture.pixels.reshape(height, width * 3)
    above, below, weights = _taps(picture.extent[1], height, scaled[1], shown[1])
    rows = _blend(rows[above], rows[below], weights[:, None])
    left, right, weights = _taps(picture.extent[0], width, scaled[0], shown[0])
    columns = rows.reshape(shown[1], width, 3)
    first, second = (columns.take(taps, axis=1).reshape(shown[1], -1) for taps in (left, right))
    return _blend(first, second, weights.repeat(3)).reshape(shown[1], shown[0], 3)


def _taps(
    extent: float, available: int, scaled: int, shown: int
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.uint16]]:
    """For each new pixel, the two old ones around it and the weight of the second."""
    centres = np.arange(shown) + (scaled - shown) / 2 + 0.5
    positions = (centres * (extent / scaled) - 0.5).clip(0, available - 1)
    first = positions.astype(np.intp)
    weights = np.rint((positions - first) * 2**_WEIGHT_BITS).astype(np.uint16)
    return first, np.minimum(first + 1, available - 1), weights


def _blend(first: Pixels, second: Pixels, weights: NDArray[np.uint16]) -> Pixels:
    total = first * (2**_WEIGHT_BITS - weights)
    total += second * weights
    total += 2 ** (_WEIGHT_BITS - 1)
    total >>= _WEIGHT_BITS
    return total.astype(np.uint8)


def _normalise(pixels: Pixels, spec: Input) -> Floats:
    planes = pixels.transpose(2, 0, 1)[:: -1 if spec.channels == "bgr" else 1]
    tensor = planes.astype(np.float32, order="C")
    if spec.channels == "grey":
        tensor = (0.299 * tensor[0] + 0.587 * tensor[1] + 0.114 * tensor[2])[None]
    if spec.pixels == "0-1":
        tensor *= 1 / 255
    if spec.mean:
        tensor -= np.array(spec.mean, np.float32)[:, None, None]
    if spec.std:
        tensor /= np.array(spec.std, np.float32)[:, None, None]
    return tensor
