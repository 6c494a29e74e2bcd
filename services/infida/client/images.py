"""Turning whatever a caller has as an image into the bytes of an image file."""

import io
import os
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias, Union

if TYPE_CHECKING:
    import PIL.Image
    from numpy.typing import NDArray

Image: TypeAlias = Union[bytes, str, os.PathLike[str], IO[bytes], "PIL.Image.Image", "NDArray[Any]"]
_TAKEN = "bytes, a path, a file opened with 'rb', a Pillow image or an array"
_ARRAYS = (
    "an array must hold uint8 values, as height × width × 3 in RGB order; "
    "for OpenCV's BGR, pass frame[..., ::-1]"
)
# A model needs fine detail and colour more than the human eye does.
_JPEG: dict[str, Any] = {"quality": 95, "subsampling": 0}


def encoded(image: Image) -> bytes:
    """Return the image's file. Raise OSError, TypeError or ValueError if there can be none."""
    if isinstance(image, bytes | bytearray | memoryview):
        return bytes(image)
    if isinstance(image, str | os.PathLike):
        return Path(image).read_bytes()
    if isinstance(image, io.TextIOBase):
        raise TypeError("the file is open as text; open it with 'rb'")
    if read := getattr(image, "read", None):
        return bytes(read())
    return _from_pixels(image)


def _from_pixels(image: Any) -> bytes:
    # A client that sends only files does not pay for these imports.
    import numpy as np
    from PIL import Image, ImageOps

    if isinstance(image, Image.Image):
        picture = ImageOps.exif_transpose(image)
    elif hasattr(image, "__array__"):
        pixels = np.asarray(image)
        pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
        is_usual = pixels.dtype == np.uint8 and pixels.shape[2:] in ((), (3,), (4,))
        is_deep_grey = pixels.dtype == np.uint16 and pixels.ndim == 2
        if pixels.ndim < 2 or not pixels.size or not (is_usual or is_deep_grey):
            raise ValueError(f"{_ARRAYS}. This one has {pixels.dtype} in the shape {pixels.shape}")
        picture = Image.fromarray(np.ascontiguousarray(pixels))
    else:
        raise TypeError(f"an image must be {_TAKEN}, not {type(image).__name__}")
    buffer = io.BytesIO()
    if picture.mode in ("RGB", "L"):
        picture.save(buffer, "JPEG", **_JPEG)
    else:
        # TIFF keeps transparency and every depth, and the node knows how to show them.
        picture.save(buffer, "TIFF", compression="tiff_adobe_deflate")
    return buffer.getvalue()
