"""The two kinds of resizing that models are trained with.

Most detectors use OpenCV's bilinear resizing, where even different rounding changes scores by
hundredths. Classifiers and DETR models use Pillow's, which smooths.
"""

import cv2
import numpy as np
from PIL import Image

from infida_models.vision.decoding import Picture, Pixels, upright
from infida_models.vision.framing import Size

# Callers already give each image a thread.
cv2.setNumThreads(0)


def resize(picture: Picture, scaled: tuple[int, ...], shown: tuple[int, ...]) -> Pixels:
    """Scale the picture to the size `scaled`, and return its middle part of the size `shown`."""
    height, width, _ = picture.pixels.shape
    if (width, height) == picture.extent and scaled == shown:
        return np.asarray(cv2.resize(picture.pixels, shown))
    # This computes only the pixels that are kept, and takes an extent that is no whole number.
    steps = np.divide(picture.extent, scaled)
    starts = (np.subtract(scaled, shown) / 2 + 0.5) * steps - 0.5
    # It takes sides of at most 32,767 pixels, so the part that is not needed is cut off first.
    skipped = np.maximum(starts, 0).astype(int)
    left, top = skipped
    right, bottom = (starts + steps * shown + 2).astype(int)
    part = picture.pixels[top:bottom, left:right]
    if max(part.shape) >= 2**15 - 1:
        return np.asarray(cv2.resize(part, shown))
    to_source = np.column_stack([np.diag(steps), starts - skipped])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return np.asarray(cv2.warpAffine(part, to_source, shown, None, flags, cv2.BORDER_REPLICATE))


def resize_smoothly(
    picture: Picture, scaled: Size, corner: tuple[float, float], shown: Size, filter: str
) -> Pixels:
    """Scale the upright picture to the size `scaled`, and return a part of it.

    That part starts at `corner`, and has the size `shown`.
    """
    image = Image.fromarray(upright(picture.pixels, picture.orientation))
    extent = picture.extent[::-1] if picture.sideways else picture.extent
    steps = np.divide(extent, scaled)
    start = steps * corner
    end = np.minimum(steps * np.add(corner, shown), image.size)
    box = start[0], start[1], end[0], end[1]
    return np.asarray(image.resize(shown, Image.Resampling[filter.upper()], box))
