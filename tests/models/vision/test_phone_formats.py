"""AVIF and HEIC, as phones store them: sideways, with a note of how to turn them."""

import io
import struct
import sys

import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageOps

from infida_models.vision.decoding import decode, upright
from infida_models.vision.formats import ImageError
from tests.models.toys import encoded


def stored(kind, orientation=1):
    image = Image.new("RGB", (96, 64), "blue")
    image.paste("red", (0, 0, 32, 32))
    exif = image.getexif()
    exif[0x0112] = orientation
    if kind == "AVIF":
        return encoded(image, kind, exif=exif.tobytes(), quality=95), ImageOps.exif_transpose(image)
    buffer = io.BytesIO()
    heif = pillow_heif.from_bytes("RGB", image.size, image.tobytes())
    heif.save(buffer, exif=exif.tobytes(), quality=95)
    return buffer.getvalue(), ImageOps.exif_transpose(image)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["AVIF", "HEIC"])
def test_a_photo_is_turned_upright_once(kind, orientation):
    body, expected = stored(kind, orientation)
    picture = decode(body)
    assert picture.size == expected.size
    pixels = upright(picture.pixels, picture.orientation).astype(int)
    assert np.abs(pixels - np.asarray(expected)).mean() < 6


@pytest.mark.parametrize("kind", ["AVIF", "HEIC"])
def test_the_limit_on_pixels_holds_before_decoding_and_damage_is_named(kind):
    body, _ = stored(kind)
    at = body.index(b"ispe") + 8
    with pytest.raises(ImageError, match="pixels") as caught:
        decode(body[:at] + struct.pack(">II", 12_000, 9000) + body[at + 8 :])
    assert caught.value.status == 413
    with pytest.raises(ImageError, match=f"the {kind} image is damaged or cut off"):
        decode(body[:-40])


def test_without_the_extra_heic_is_refused_with_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pi_heif", None)
    with pytest.raises(ImageError, match=r"pip install 'infida\[heic\]'") as caught:
        decode(stored("HEIC")[0])
    assert caught.value.status == 415
