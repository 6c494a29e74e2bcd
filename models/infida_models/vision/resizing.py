"""The two kinds of resizing that models are trained with.

Most detectors use OpenCV's bilinear resizing, which `resize` equals bit for bit: even different
rounding changes scores by hundredths. Classifiers and DETR models use Pillow's, which smooths.
"""

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from infida_models.vision.decoding import Picture, Pixels, Size, upright

_ONE = 2**11
# Bands of this many rows stay in the processor's cache through all the steps.
_BAND = 48


def resize(picture: Picture, scaled: tuple[int, ...], shown: tuple[int, ...]) -> Pixels:
    """The middle `shown` columns and rows of the picture, once it is `scaled` in size."""
    height, width, _ = picture.pixels.shape
    if (width, height) == picture.extent == scaled == shown:
        return picture.pixels
    source = picture.pixels.reshape(height, width * 3)
    rows, row_weights = _taps(picture.extent[1], height, scaled[1], shown[1])
    columns, column_weights = _taps(picture.extent[0], width, scaled[0], shown[0])
    left, right = (columns[:, :, None] * 3 + np.arange(3)).reshape(2, -1)
    left_weights, right_weights = column_weights.repeat(3, axis=1)
    result = np.empty((shown[1], shown[0] * 3), np.uint8)
    for start in range(0, shown[1], _BAND):
        band = slice(start, start + _BAND)
        needed, places = np.unique(rows[:, band].ravel(), return_inverse=True)
        wide = source[needed]
        narrow = wide.take(left, axis=1, mode="clip") * left_weights
        narrow += wide.take(right, axis=1, mode="clip") * right_weights
        narrow >>= 4
        pairs = narrow[places.reshape(2, -1)]
        pairs *= row_weights[:, band, None]
        pairs >>= 16
        result[band] = (pairs[0] + pairs[1] + 2) >> 2
    return result.reshape(shown[1], shown[0], 3)


def resize_smoothly(
    picture: Picture, scaled: Size, corner: tuple[float, float], shown: Size, filter: str
) -> Pixels:
    """The `shown` pixels from `corner` on, once the upright picture is `scaled` in size."""
    image = Image.fromarray(upright(picture.pixels, picture.orientation))
    extent = picture.extent[:: -1 if picture.sideways else 1]
    steps = np.divide(extent, scaled)
    start, end = steps * corner, np.minimum(steps * np.add(corner, shown), image.size)
    box = start[0], start[1], end[0], end[1]
    return np.asarray(image.resize(shown, Image.Resampling[filter.upper()], box))


def _taps(
    extent: float, available: int, scaled: int, shown: int
) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
    """For each new pixel, the two old ones around it and their weights."""
    centres = np.arange(shown) + (scaled - shown) / 2 + 0.5
    positions = (centres * (extent / scaled) - 0.5).astype(np.float32)
    before = np.floor(positions)
    share = positions - before
    taps = np.stack([before, before + 1]).astype(np.intp).clip(0, available - 1)
    return taps, np.rint(np.stack([1 - share, share]) * _ONE).astype(np.int32)
