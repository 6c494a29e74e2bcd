import io

import numpy as np
import pytest
from PIL import Image

from infida_models.catalog import Input
from infida_models.vision.framing import shrunk_size
from infida_models.vision.preprocessing import tensor_of
from infida_models.vision.shrinking import shrink
from tests.throttle import camera_frame

STRETCH, LETTERBOX = (
    Input(size=(416, 416), resize="stretch"),
    Input(size=(640, 640), resize="letterbox"),
)
SHAPED, ALWAYS_WHOLE = Input(size=416, shaped=True), Input(size=416, max_stretch=100)


@pytest.mark.parametrize(
    ("size", "inputs", "expected"),
    [
        ((1920, 1080), [STRETCH], (416, 416)),
        ((1920, 1080), [LETTERBOX], (640, 360)),
        ((1920, 1080), [STRETCH, LETTERBOX], (740, 416)),
        ((1920, 300), [ALWAYS_WHOLE], (416, 300)),
        ((1920, 300), [STRETCH], (1803, 300)),
        ((1920, 1080), [SHAPED], (544, 320)),
        ((1080, 1920), [SHAPED], (320, 544)),
        ((2048, 1536), [SHAPED], (416, 416)),
        ((320, 240), [LETTERBOX], (320, 240)),
    ],
)
def test_every_model_keeps_its_pixels(size, inputs, expected):
    assert shrunk_size(size, inputs) == expected


@pytest.mark.parametrize("spec", [STRETCH, LETTERBOX, Input(size=(224, 224), resize="crop")])
@pytest.mark.parametrize("orientation", [1, 3, 6, 7])
def test_the_model_sees_nearly_the_same_tensor(data, spec, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    frame = camera_frame((data / "photos/dog.jpg").read_bytes(), exif=exif)
    shrunk = shrink(frame, [spec])
    assert shrunk.original_size == ((1080, 1920) if orientation > 4 else (1920, 1080))
    tensors = tensor_of(frame, spec), tensor_of(shrunk.body, spec)
    assert np.abs(tensors[0] - tensors[1]).mean() < 0.015 * np.ptp(tensors[0])


def test_sensor_noise_does_not_fill_the_link():
    noise = np.random.default_rng(0).normal(128, 8, (1080, 1920, 3)).astype(np.uint8)
    Image.fromarray(noise).save(buffer := io.BytesIO(), "JPEG", quality=95)
    assert len(shrink(buffer.getvalue(), [STRETCH]).body) < 100_000
