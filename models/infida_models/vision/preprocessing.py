"""Turning an encoded image into pixels of a model's size, with the mapping back to the image."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Input
from infida_models.vision.decoding import Picture, Pixels, Size, decode, upright
from infida_models.vision.resizing import resize, resize_smoothly

Floats = NDArray[np.float32]
GREY = (0.299, 0.587, 0.114)


@dataclass(frozen=True)
class Prepared:
    pixels: Pixels
    """These are RGB rows of the model's size. With `resize: fit` they may be smaller."""
    size: Size
    """This is the width and the height of the upright image."""
    scale: tuple[float, float]
    offset: tuple[float, float]
    """A point of the image lies at point × scale + offset in `pixels`."""


def prepare(body: bytes, spec: Input) -> Prepared:
    """Decode the image and resize it for the model, or raise ImageError. This is thread-safe."""
    # A smoothing filter reads more pixels around each new one, so it needs more left to read.
    margin = 1 if spec.filter == "none" else 2

    def needed(size: Size) -> Size:
        width, height = scaled_size(size, spec)
        return width * margin, height * margin

    return from_picture(decode(body, needed), spec)


def from_picture(picture: Picture, spec: Input) -> Prepared:
    scaled = scaled_size(picture.size, spec)
    whole = scaled if spec.resize == "fit" else spec.size
    shown = min(scaled[0], whole[0]), min(scaled[1], whole[1])
    width, height = shown
    cut = (scaled[0] - width) / 2, (scaled[1] - height) / 2
    if spec.filter == "none":
        # Turning the small result upright costs less than turning the photo.
        step = -1 if picture.sideways else 1
        pixels = upright(resize(picture, scaled[::step], shown[::step]), picture.orientation)
    else:
        cut = round(cut[0]), round(cut[1])
        pixels = resize_smoothly(picture, scaled, cut, shown, spec.filter)
    left, top = (whole[0] - width) // 2, (whole[1] - height) // 2
    if spec.resize == "pad":
        left = top = 0
    if shown != whole:
        canvas = np.full((spec.size[1], spec.size[0], 3), spec.fill, np.uint8)
        canvas[top : top + height, left : left + width] = pixels
        pixels = canvas
    scale = scaled[0] / picture.size[0], scaled[1] / picture.size[1]
    offset = left - cut[0], top - cut[1]
    return Prepared(np.ascontiguousarray(pixels), picture.size, scale, offset)


def scaled_size(size: Size, spec: Input) -> Size:
    if spec.resize == "stretch":
        return round(spec.size[0] / spec.crop_share), round(spec.size[1] / spec.crop_share)
    if spec.resize == "fit":
        return _fitted(size, max(spec.size), min(spec.size))
    ratios = spec.size[0] / size[0], spec.size[1] / size[1]
    scale = max(ratios) / spec.crop_share if spec.resize == "crop" else min(ratios)
    # torchvision, which classifiers are trained with, rounds down.
    rounds_down = spec.resize == "crop" and spec.filter != "none"
    width, height = (int(n * scale + 1e-6) if rounds_down else round(n * scale) for n in size)
    return max(width, 1), max(height, 1)


def _fitted(size: Size, most_long: int, most_short: int) -> Size:
    """Return the largest size within both limits, rounded as DETR's own processor rounds it."""
    scale = min(most_long / max(size), most_short / min(size))
    long, short = max(int(max(size) * scale + 1e-6), 1), max(round(min(size) * scale), 1)
    return (long, short) if size[0] >= size[1] else (short, long)


def as_tensor(pixels: Pixels, spec: Input) -> Floats:
    """Return the tensor that the model's own input takes. Its axes are channel, row and column."""
    planes = pixels.transpose(2, 0, 1)
    if spec.channels == "bgr":
        planes = planes[::-1]
    tensor = planes.astype(np.float32, order="C")
    if spec.channels == "grey":
        tensor = np.tensordot(np.array(GREY, np.float32), tensor, 1)[None]
    if spec.pixels == "0-1":
        tensor *= 1 / 255
    if spec.mean:
        tensor -= np.array(spec.mean, np.float32)[:, None, None]
    if spec.std:
        tensor /= np.array(spec.std, np.float32)[:, None, None]
    return tensor


def tensor_of(body: bytes, spec: Input) -> Floats:
    return as_tensor(prepare(body, spec).pixels, spec)
