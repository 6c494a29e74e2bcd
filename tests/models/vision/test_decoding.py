import io
import struct
import subprocess
import sys
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from infida_models.catalog import Input
from infida_models.vision.decoding import decode, upright
from infida_models.vision.formats import MAX_BYTES, ImageError, sniff
from infida_models.vision.preprocessing import prepare, tensor_of
from tests.models.toys import encoded

ROWS, COLUMNS = np.indices((120, 160))
SCENE = Image.fromarray(np.dstack([COLUMNS * 1.5, ROWS * 2, 250 - COLUMNS]).astype(np.uint8))
GREY = SCENE.convert("L")
JPEG = encoded(SCENE, "JPEG", quality=95)


def deep_grey(bits):
    return Image.fromarray(np.asarray(GREY).astype(np.uint16) << bits - 8)


def exif(orientation):
    tags = Image.Exif()
    tags[0x0112] = orientation
    return tags


def seen(body):
    picture = decode(body)
    return upright(picture.pixels, picture.orientation)


def distance(body, image):
    return np.abs(seen(body) - np.asarray(image.convert("RGB"), float)).mean()


COLOUR = {
    "progressive": encoded(SCENE, "JPEG", progressive=True),
    "cmyk": encoded(SCENE.convert("CMYK"), "JPEG"),
    "motion photo": JPEG + b"\0\0\0\x18ftypmp42" + bytes(999),
    "depth map": encoded(SCENE, "MPO", save_all=True, append_images=[GREY]),
    "bad exif": encoded(SCENE, "JPEG", exif=b"Exif\0\0MM\0*\xff\xff\xff\xff"),
    "orientation 0": encoded(SCENE, "JPEG", exif=exif(0)),
    "no end marker": JPEG[:-2],
    "alpha": encoded(SCENE.convert("RGBA")),
    "palette": encoded(SCENE.quantize()),
    "16-bit": cv2.imencode(".png", np.asarray(SCENE)[..., ::-1].astype(np.uint16) * 257)[
        1
    ].tobytes(),
    "webp": encoded(SCENE, "WEBP"),
    "bmp": encoded(SCENE, "BMP"),
    "tiff": encoded(SCENE, "TIFF", compression="tiff_lzw"),
    "animation": encoded(SCENE, "GIF", save_all=True, append_images=[GREY]),
}
GREYS = {
    "jpeg": encoded(GREY, "JPEG"),
    "alpha": encoded(GREY.convert("LA")),
    "16-bit": encoded(deep_grey(16)),
    "12-bit tiff": encoded(deep_grey(12), "TIFF"),
    "float tiff": encoded(Image.fromarray(np.asarray(GREY, np.float32) / 255), "TIFF"),
}


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
@pytest.mark.parametrize("name", COLOUR)
def test_colour_files_give_the_clean_picture(name):
    clean = SCENE.quantize() if name in ("palette", "animation") else SCENE
    assert distance(COLOUR[name], clean) < 3.5


@pytest.mark.parametrize("name", GREYS)
def test_grey_files_give_the_clean_picture(name):
    assert distance(GREYS[name], GREY) < 1.5


def test_transparent_pixels_are_white():
    hidden = encoded(Image.new("RGBA", (4, 4), (9, 200, 9, 0)))
    keyed = encoded(Image.new("P", (4, 4), 0), "GIF", transparency=0)
    assert (seen(hidden) == 255).all()
    assert (seen(keyed) == 255).all()


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_comes_out_upright(kind, orientation):
    stored = SCENE.copy()
    stored.getexif()[0x0112] = orientation
    expected = ImageOps.exif_transpose(stored)
    body = encoded(SCENE, kind, exif=exif(orientation))
    assert distance(body, expected) < 3.5
    for resize in ("stretch", "letterbox", "pad", "crop"):
        spec = Input(size="32x24", resize=resize)
        turned, clean = prepare(body, spec), prepare(encoded(expected), spec)
        assert (turned.size, turned.offset) == (expected.size, clean.offset)
        assert np.abs(turned.pixels / 255 - clean.pixels / 255).mean() < 0.015


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
@pytest.mark.parametrize("size", [(1603, 1201), (3000, 35), (9, 1), (1, 1)])
def test_shrinking_while_decoding_keeps_the_geometry(kind, size):
    image = SCENE.resize(size)
    body, spec = encoded(image, kind), Input(size=12)
    expected = cv2.resize(seen(body), spec.size).transpose(2, 0, 1)
    assert np.abs(tensor_of(body, spec) * 255 - expected).mean() < 2.5
    assert len(decode(body, lambda _: spec.size).pixels) <= 30


def png_claiming(width, height):
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    real = encoded(SCENE)
    return real[:12] + header + struct.pack(">I", zlib.crc32(header)) + real[33:]


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        (b"", 400, "empty"),
        (b"hello", 400, "not an image"),
        (b"BMW is a maker of cars", 400, "not an image"),
        (b"/9j/4AAQSkZJRg", 400, "base64"),
        (b'{"image": "x"}', 400, "JSON"),
        (JPEG[: len(JPEG) // 2], 400, "JPEG image is damaged or cut off"),
        (encoded(SCENE)[:100], 400, "PNG image is damaged or cut off"),
        (b"\0\0\0\x18ftypheic\0\0\0\0", 400, "the HEIC image is damaged"),
        (b"\0\0\0\x1cftypavif\0\0\0\0", 400, "the AVIF image is damaged"),
        (b"%PDF-1.7", 415, "PDF"),
        (b'<?xml version="1.0"?>\n<svg>', 415, "SVG"),
        (encoded(SCENE, "PPM"), 415, "Netpbm"),
        (png_claiming(30_000, 30_000), 413, "30000×30000"),
        (png_claiming(1, 70_000_000), 413, "a side"),
        (b"GIF89a\xff\xff\xff\xff" + encoded(SCENE, "GIF")[10:], 413, "pixels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(body, status, message):
    with pytest.raises(ImageError, match=message) as refusal:
        decode(body)
    assert refusal.value.status == status


def test_too_many_bytes_are_refused():
    with pytest.raises(ImageError, match="64 MB") as refusal:
        sniff(JPEG + bytes(MAX_BYTES))
    assert refusal.value.status == 413


def test_a_fifty_megapixel_photo_is_read():
    body = encoded(Image.new("L", (8160, 6144), 99), "JPEG")
    assert prepare(body, Input(size=416)).size == (8160, 6144)


@settings(max_examples=300)
@given(
    st.sampled_from([*COLOUR.values(), *GREYS.values()]),
    st.dictionaries(st.integers(0, 300), st.integers(0, 255), min_size=1, max_size=4),
)
def test_damaged_files_give_a_clean_error_or_a_whole_tensor(body, changes):
    damaged = bytearray(body)
    for position, value in changes.items():
        damaged[position % len(body)] = value
    try:
        assert tensor_of(bytes(damaged), Input(size=8, resize="crop")).shape == (3, 8, 8)
    except ImageError as error:
        assert error.status in (400, 413, 415)


def test_modules_for_nodes_without_models_import_nothing_heavy():
    modules = ("vision.formats", "storage.store", "runtime.devices", "profiling.profiles")
    light = ", ".join(f"infida_models.{module}" for module in modules)
    script = f"""
import sys, {light}
assert not {{"numpy", "PIL", "onnxruntime"}} & {{*sys.modules}}
import infida_models.runtime.engine
assert "onnx" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("resize", ["stretch", "crop"])
def test_an_image_of_the_longest_side_is_resized(resize):
    body = encoded(Image.new("RGB", (65_499, 3), "red"))
    assert (prepare(body, Input(size=8, resize=resize)).pixels == (255, 0, 0)).all()


@pytest.mark.parametrize("mode", ["RGB", "L"])
@pytest.mark.parametrize("subsampling", [0, 1, 2])
@pytest.mark.parametrize("factor", [1, 2, 8])
def test_the_quick_jpeg_decoder_gives_pillows_pixels(mode, subsampling, factor):
    body = encoded(SCENE.resize((803, 601)).convert(mode), "JPEG", subsampling=subsampling)
    with Image.open(io.BytesIO(body)) as image:
        image.draft("RGB", (803 // factor, 601 // factor))
        expected = np.asarray(image.convert("RGB"))
    ours = decode(body, lambda size: (640 // factor, 480 // factor)).pixels
    assert abs(ours.astype(int) - expected).max() <= 1


@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
@pytest.mark.parametrize("least", [(800, 600), (100, 75), (8, 8)])
@pytest.mark.parametrize("restarts", [0, 1])
def test_an_end_marker_does_not_hide_missing_rows(mode, least, restarts):
    image = SCENE.resize((800, 600)).convert(mode)
    whole = encoded(image, "JPEG", restart_marker_rows=restarts)
    with pytest.raises(ImageError, match="last rows are missing"):
        decode(whole[: len(whole) // 2] + b"\xff\xd9", lambda size: least)
    assert decode(whole[:-12] + b"\xff\xd9", lambda size: least).size == (800, 600)
    grey = encoded(Image.new(mode, (800, 600), (128,) * len(mode)), "JPEG")
    assert decode(grey, lambda size: least).size == (800, 600)


def test_the_trap_with_an_end_marker_is_refused(data):
    with pytest.raises(ImageError, match="cut off"):
        decode((data / "traps" / "cut-with-end-marker.jpg").read_bytes())


@pytest.mark.parametrize("form", ["grey", "colour", "float"])
def test_a_narrow_band_of_16_bits_is_stretched_despite_a_dead_pixel(form):
    grey = np.asarray(GREY).astype(np.float32)
    values = (51_241 + 4 * grey).astype(np.uint16)
    values[0, 0] = 0
    if form == "colour":
        body = cv2.imencode(".png", np.dstack([values] * 3))[1].tobytes()
    else:
        body = encoded(Image.fromarray(values.astype("f" if form == "float" else "H")), "TIFF")
    shown = decode(body).pixels[1:, :, 0]
    assert np.ptp(shown) > 240 and np.corrcoef(shown.ravel(), grey[1:].ravel())[0, 1] > 0.99
