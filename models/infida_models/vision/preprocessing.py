"""Turning an encoded image into a model's pixels, with the mapping back to the image."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Input
from infida_models.vision.decoding import Picture, Pixels, decode, upright
from infida_models.vision.framing import (
    WHOLE,
    Size,
    View,
    in_shape,
    needed_size,
    scaled_size,
    views_of,
)
from infida_models.vision.overlaps import Corners
from infida_models.vision.resizing import resize, resize_smoothly

Floats = NDArray[np.float32]
GREY = (0.299, 0.587, 0.114)


@dataclass(frozen=True)
class Prepared:
    """This is one view of an image, ready for one run of the model."""

    pixels: Pixels
    """These are RGB rows in one of the model's shapes. With `resize: fit` they may be smaller."""
    size: Size
    """This is the width and the height of the whole upright image."""
    scale: tuple[float, float]
    offset: tuple[float, float]
    """A point of the image lies at point × scale + offset in `pixels`."""
    window: Corners
    """The view shows this part of the image, in the image's own pixels."""
    is_tile: bool = False

    @property
    def shape(self) -> Size:
        return self.pixels.shape[1], self.pixels.shape[0]


def prepare(body: bytes, spec: Input) -> Prepared:
    """Return the whole image in the model's own size, or raise ImageError."""
    return from_picture(decode(body, lambda size: _for_filter(scaled_size(size, spec), spec)), spec)


def prepare_views(body: bytes, spec: Input, tiles: bool = False) -> list[Prepared]:
    """Decode the image once and return its views, or raise ImageError. This is thread-safe."""
    picture = decode(body, lambda size: _for_filter(needed_size(size, spec, tiles), spec))
    return [_view(picture, view, spec) for view in views_of(picture.size, spec, tiles)]


def _for_filter(size: Size, spec: Input) -> Size:
    # A smoothing filter reads more pixels around each new one, so it needs more left to read.
    return size if spec.filter == "none" else (2 * size[0], 2 * size[1])


def _view(picture: Picture, view: View, spec: Input) -> Prepared:
    spec = in_shape(spec, view.shape)
    if view.window == WHOLE:
        return from_picture(picture, spec)
    pixels = upright(picture.pixels, picture.orientation)
    height, width, _ = pixels.shape
    left, top = int(view.window[0] * width), int(view.window[1] * height)
    right = max(round(view.window[2] * width), left + 1)
    bottom = max(round(view.window[3] * height), top + 1)
    size = right - left, bottom - top
    part = from_picture(Picture(pixels[top:bottom, left:right], size, 1, size), spec)
    # The decoder may have reduced the image.
    across, down = picture.size[0] / width, picture.size[1] / height
    scale = part.scale[0] / across, part.scale[1] / down
    offset = part.offset[0] - left * part.scale[0], part.offset[1] - top * part.scale[1]
    x1, y1, x2, y2 = (
        round(n, 1) for n in (left * across, top * down, right * across, bottom * down)
    )
    return Prepared(part.pixels, picture.size, scale, offset, (x1, y1, x2, y2), view.is_tile)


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
    return Prepared(
        np.ascontiguousarray(pixels), picture.size, scale, offset, (0, 0, *picture.size)
    )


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
