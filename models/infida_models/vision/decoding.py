"""Decoding the bytes that a camera or a phone sends into RGB pixels, no larger than needed."""

import contextlib
import io
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import simplejpeg
from numpy.typing import NDArray
from PIL import (
    BmpImagePlugin,
    ExifTags,
    GifImagePlugin,
    Image,
    ImageFile,
    JpegImagePlugin,
    PngImagePlugin,
    TiffImagePlugin,
    WebPImagePlugin,
)

from infida_models.vision.formats import ImageError, check_size, sniff
from infida_models.vision.framing import Size

Pixels = NDArray[np.uint8]


class Turn(NamedTuple):
    """A turn may swap the axes, then flip top to bottom, and then flip left to right."""

    sideways: bool
    flip_rows: bool
    flip_columns: bool

    def of(self, pixels: Pixels) -> Pixels:
        turned = pixels.swapaxes(0, 1) if self.sideways else pixels
        row_step = -1 if self.flip_rows else 1
        column_step = -1 if self.flip_columns else 1
        return turned[::row_step, ::column_step]


def _avif(file: io.BytesIO) -> ImageFile.ImageFile:
    # Its library takes memory, so only a node that meets such a file loads it.
    from PIL import AvifImagePlugin

    if not AvifImagePlugin.SUPPORTED:
        raise ImageError("this node's Pillow was built without AVIF; send JPEG", 415)
    AvifImagePlugin.DEFAULT_MAX_THREADS = 1
    return AvifImagePlugin.AvifImageFile(file)


def _heic(file: io.BytesIO) -> ImageFile.ImageFile:
    """Open a HEIC file. Its reader turns the pixels upright itself."""
    try:
        import pi_heif
    except ImportError as error:
        advice = "send JPEG, or run pip install 'infida[heic]' on every node"
        raise ImageError(f"this node cannot read HEIC files; {advice}", 415) from error
    pi_heif.options.DECODE_THREADS = 1
    image: ImageFile.ImageFile = pi_heif.HeifImageFile(file)
    return image


# Using each reader directly keeps untrusted input away from Pillow's other parsers.
_READERS: dict[str, Callable[[io.BytesIO], ImageFile.ImageFile]] = {
    "JPEG": JpegImagePlugin.JpegImageFile,
    "PNG": PngImagePlugin.PngImageFile,
    "WEBP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "TIFF": TiffImagePlugin.TiffImageFile,
    "GIF": GifImagePlugin.GifImageFile,
    "AVIF": _avif,
    "HEIC": _heic,
}
# Each EXIF orientation is listed with the turn that makes the image upright.
_TURNS = {
    1: Turn(False, False, False),
    2: Turn(False, False, True),
    3: Turn(False, True, True),
    4: Turn(False, True, False),
    5: Turn(True, False, False),
    6: Turn(True, False, True),
    7: Turn(True, True, True),
    8: Turn(True, True, False),
}
# Reducing while decoding blurs. With this margin over the needed size, accuracy is the same.
_DETAIL_MARGIN = 1.25
# A small file can decode to hundreds of megabytes, so decode only one such image at a time.
_LARGE_PIXELS = 16_000_000
_NARROW_SHARE = 0.25
_PNG_DEPTH_AT = 24
_one_large_image = threading.Lock()

# Warnings about a client's image metadata do not belong in the node's log.
warnings.filterwarnings("ignore", module=r"PIL\.")


@dataclass(frozen=True)
class Picture:
    pixels: Pixels
    """These are RGB rows as the file stores them. They may be shrunk, and are not yet upright."""
    extent: tuple[float, float]
    """The image covers this width and height of `pixels`. Shrinking rounds the array's size up."""
    orientation: int
    size: Size
    """This is the width and the height of the upright image at full size."""

    @property
    def sideways(self) -> bool:
        return _TURNS[self.orientation].sideways


def upright(pixels: Pixels, orientation: int) -> Pixels:
    return _TURNS[orientation].of(pixels)


def decode(body: bytes, needed: Callable[[Size], Size] = lambda size: size) -> Picture:
    """Decode the first frame. `needed` maps the upright size to the smallest useful size."""
    name = sniff(body)
    if name == "JPEG" and not body.endswith(b"\xff\xd9"):
        # Some cameras leave out the end marker, and the decoder reads a few bytes ahead.
        body += bytes(16)
    try:
        with _READERS[name](io.BytesIO(body)) as image:
            check_size(*image.size)
            large = image.width * image.height > _LARGE_PIXELS
            with _one_large_image if large else contextlib.nullcontext():
                return _read(image, body, needed)
    except ImageError:
        raise
    except (Image.DecompressionBombError, MemoryError) as error:
        raise ImageError(f"the {name} image has too many pixels; shrink it", 413) from error
    except Exception as error:  # Pillow's readers raise a dozen types on damaged files.
        raise ImageError(f"the {name} image is damaged or cut off ({error})") from error


def _read(image: ImageFile.ImageFile, body: bytes, needed: Callable[[Size], Size]) -> Picture:
    if image.format != "JPEG":
        # Loading turns a TIFF upright, and finds a PNG's EXIF where it follows the pixels.
        image.load()
    orientation = _orientation(image)
    width, height = image.size
    size = (height, width) if _TURNS[orientation].sideways else (width, height)
    least = needed(size)
    spare = int(min(size[0] / least[0], size[1] / least[1]) / _DETAIL_MARGIN)
    # JPEG decodes straight to a half, a quarter or an eighth. The rest shrink by the same steps.
    halvings = max(spare, 1).bit_length() - 1
    factor = 1 << halvings
    drafted = image.draft("RGB", (width // factor, height // factor))
    remaining = factor // round(width / drafted[1][2]) if drafted else factor
    extent = width / factor, height / factor
    if drafted and remaining == 1:
        pixels = _plain_jpeg(image, body)
        if pixels is not None:
            return Picture(pixels, extent, orientation, size)
    if isinstance(image, JpegImagePlugin.JpegImageFile) and _lacks_rows(image, body):
        raise ImageError("the JPEG image is damaged or cut off (its last rows are missing)")
    plain = _rgb(_with_all_bits(image, body))
    if remaining > 1:
        plain = plain.reduce(remaining)
    return Picture(np.asarray(plain), extent, orientation, size)


def _plain_jpeg(image: ImageFile.ImageFile, body: bytes) -> Pixels | None:
    """Return the pixels that Pillow would give, without the two copies that it makes.

    Return None for an unusual file.
    """
    if image.mode not in ("RGB", "L"):
        return None
    try:
        pixels: Pixels = simplejpeg.decode_jpeg(
            body, min_width=image.width, min_height=image.height
        )
    except ValueError:  # It refuses every flaw. Pillow reads past the harmless ones.
        return None
    return pixels if pixels.shape[1::-1] == image.size else None


def _lacks_rows(image: Image.Image, body: bytes) -> bool:
    """Return whether the JPEG ends before its last rows.

    Pillow reads such a file if it has an end marker, and leaves the rest mid-grey. Some cameras
    lose the last few blocks of every frame, so a little grey is allowed.
    """
    width, height = image.size
    bottom = np.asarray(image.crop((0, height - max(height // 16, 1), width, height)))
    if bottom.min() < 127 or bottom.max() > 128:
        return False
    try:
        simplejpeg.decode_jpeg(body, "CMYK" if image.mode == "CMYK" else "GRAY", min_width=1)
    except ValueError as flaw:
        return "premature end" in str(flaw).lower() or "instead of RST" in str(flaw)
    return False


def _orientation(image: Image.Image) -> int:
    try:
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        return int(orientation) if orientation in _TURNS else 1
    except Exception:  # Viewers show a photo whose EXIF is damaged, so we read it too.
        return 1


def _rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):
        image = _eight_bit(np.asarray(image))
    if image.has_transparency_data:
        # Transparent pixels hide arbitrary colours. Show what a viewer would: white.
        layer = image.convert("RGBA")
        image = Image.new("RGB", image.size, "white")
        image.paste(layer, mask=layer)
    return image if image.mode == "RGB" else image.convert("RGB")


def _eight_bit(values: NDArray[Any]) -> Image.Image:
    """Scale to 8 bits from the bits that are in use. Sensors put 10 or 12 bits in a 16-bit file.

    A thermal camera uses only a narrow band of its values, which is then stretched.
    """
    is_float = values.dtype.kind == "f"
    values = np.nan_to_num(np.array(values, np.float32), copy=False, posinf=0, neginf=0)
    peak = float(values.max())
    black, white = 0.0, 1 if is_float and peak <= 2 else 2 ** max(int(peak).bit_length(), 8) - 1
    low, high = _range_of(values)
    if low < high and (high - low < _NARROW_SHARE * white or low < 0):
        black, white = low, high
    values -= black
    values *= 255 / (white - black)
    return Image.fromarray(values.clip(0, 255, out=values).round(out=values).astype(np.uint8))


def _range_of(values: NDArray[Any]) -> tuple[float, float]:
    """A sensor has some dead and some hot pixels, which must not set the range."""
    low, high = np.percentile(values[:: max(len(values) // 256, 1)], (0.1, 99.9)).tolist()
    return low, high


def _with_all_bits(image: Image.Image, body: bytes) -> Image.Image:
    """Read a colour PNG of 16 bits again if it seems flat, since Pillow keeps only the upper 8."""
    if image.format != "PNG" or image.mode != "RGB" or body[_PNG_DEPTH_AT] != 16:
        return image
    low, high = _range_of(np.asarray(image))
    if high - low >= _NARROW_SHARE * 255:
        return image
    import cv2

    values = cv2.imdecode(np.frombuffer(body, np.uint8), cv2.IMREAD_UNCHANGED)
    return image if values is None else _eight_bit(values[..., 2::-1])


def upright_size_of(body: bytes) -> tuple[int, int]:
    """Return the image's size, or raise ImageError."""
    return decode(body, lambda size: (1, 1)).size
