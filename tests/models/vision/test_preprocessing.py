import io

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from infida_models.catalog import Input
from infida_models.vision.decoding import Picture
from infida_models.vision.preprocessing import prepare, tensor_of
from infida_models.vision.resizing import resize
from tests.models.toys import encoded, plain

SIZES = st.tuples(st.integers(1, 150), st.integers(1, 150))


@given(SIZES, SIZES)
def test_resizing_equals_opencv(old, new):
    pixels = np.random.default_rng(0).integers(0, 256, (old[1], old[0], 3), np.uint8)
    ours = resize(Picture(pixels, old, 1, old), new, new)
    difference = np.abs(ours.astype(int) - cv2.resize(pixels, new))
    # OpenCV rounds the other way in the few pixels that its vector code leaves over.
    assert difference.max() <= 1
    assert difference.size < 3000 or difference.mean() < 0.05


@pytest.mark.parametrize("orientation", [1, 6])
@pytest.mark.parametrize("filter", ["bilinear", "bicubic"])
@pytest.mark.parametrize(("enlarged", "kind", "mean_error"), [(1, "PNG", 0.01), (5, "JPEG", 1)])
def test_a_classifiers_crop_equals_pillows(data, orientation, filter, enlarged, kind, mean_error):
    with Image.open(data / "photos" / "dog.jpg") as photo:
        large = photo.resize((photo.width * enlarged, photo.height * enlarged))
    # Fine noise is what resizing without smoothing gets wrong.
    noise = np.random.default_rng(0).integers(-40, 40, (large.height, large.width, 1), np.int16)
    tags = Image.Exif()
    tags[0x0112] = orientation
    body = encoded(Image.fromarray((noise + large).clip(0, 255).astype(np.uint8)), kind, exif=tags)
    whole = ImageOps.exif_transpose(Image.open(io.BytesIO(body)))
    size = [int(256 * side / min(whole.size)) for side in whole.size]
    left, top = (round((side - 224) / 2) for side in size)
    expected = whole.resize(size, Image.Resampling[filter.upper()])
    expected = np.asarray(expected.crop((left, top, left + 224, top + 224))).transpose(2, 0, 1)
    spec = Input(size=224, resize="crop", filter=filter, crop_share=0.875, pixels="0-255")
    assert abs(tensor_of(body, spec) - expected).mean() < mean_error


@pytest.mark.parametrize("filter", ["none", "bilinear"])
@pytest.mark.parametrize("mode", ["stretch", "letterbox", "pad", "crop"])
@pytest.mark.parametrize("size", [(200, 120), (120, 200)])
def test_scale_and_offset_say_where_a_point_lands(mode, size, filter):
    image = Image.new("RGB", size)
    image.paste("white", (60, 70, 80, 90))
    prepared = prepare(encoded(image), Input(size="96x64", resize=mode, fill=0, filter=filter))
    mass = prepared.pixels[..., 0].astype(float)
    centre = [(axis * mass).sum() / mass.sum() + 0.5 for axis in np.indices(mass.shape)[::-1]]
    assert centre == pytest.approx(np.multiply((70, 80), prepared.scale) + prepared.offset, abs=0.3)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [1, 0.4, 0]),
        ({"channels": "bgr", "pixels": "0-255"}, [0, 102, 255]),
        ({"mean": [0.5, 0.4, 0.1], "std": [0.5, 1, 0.1]}, [1, 0, -1]),
        ({"channels": "grey"}, [0.299 + 0.587 * 0.4]),
        ({"resize": "letterbox", "fill": 51}, [0.2, 0.2, 0.2]),
    ],
)
def test_values_follow_the_variant(settings, expected):
    tensor = tensor_of(plain((255, 102, 0), (16, 8)), Input(size=8, **settings))
    assert tensor[:, 0, 0] == pytest.approx(expected, abs=1e-6)
