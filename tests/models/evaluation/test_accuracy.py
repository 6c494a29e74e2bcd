import dataclasses

import numpy as np
import pytest
from PIL import Image

from infida_models.authoring.usual_inputs import with_input
from infida_models.catalog import ANY_STRETCH, Variant
from infida_models.evaluation.accuracy import accuracy
from infida_models.evaluation.datasets import read_dataset
from infida_models.evaluation.samples import Annotation, Sample
from infida_models.runtime.devices import CPU
from tests.models.toys import fixed_model, plain

pytestmark = pytest.mark.untimed


@pytest.fixture(scope="module")
def coco(data, built_in):
    return read_dataset(data / "coco", [built_in["tiny-288p"]])


@pytest.mark.parametrize(
    ("name", "expected"),
    [("tiny-288p", 47.4), pytest.param("tiny-416p", 48.2, marks=pytest.mark.slow)],
)
def test_map_is_that_of_opencv(built_in, store, coco, name, expected):
    # OpenCV's figure is for photos that are all made square, also the widest.
    variant = with_input(built_in[name], {"max_stretch": ANY_STRETCH})
    assert accuracy(variant, store.ensure(variant), CPU, coco) == pytest.approx(expected, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "float_map"), [("tiny-288p-int8", 47.4), ("tiny-416p-int8", 48.2)]
)
def test_int8_loses_at_most_two_points(built_in, store, coco, name, float_map):
    variant = with_input(built_in[name], {"max_stretch": ANY_STRETCH})
    assert accuracy(variant, store.ensure(variant), CPU, coco) >= float_map - 2


@pytest.mark.slow
def test_scaled_decoding_keeps_the_map(built_in, store, coco, tmp_path, monkeypatch):
    large = [dataclasses.replace(s, image=tmp_path / s.image.name) for s in coco]
    for sample, copy in zip(coco, large, strict=True):
        with Image.open(sample.image) as image:
            image.resize((image.width * 3, image.height * 3)).save(copy.image, quality=92)
    variant = built_in["tiny-288p"]
    scaled = accuracy(variant, store.ensure(variant), CPU, large)
    monkeypatch.setattr("infida_models.vision.decoding._DETAIL_MARGIN", 1000)
    assert scaled >= accuracy(variant, store.ensure(variant), CPU, large) - 0.5


@pytest.mark.parametrize(
    ("annotations", "expected"),
    [
        ([Annotation("cat", (0, 0, 0.5, 0.5))], 100),
        ([Annotation("cat", (0.5, 0.5, 0.5, 0.5))], 50),
        (
            [
                Annotation("cat", (0.5, 0.5, 0.5, 0.5)),
                Annotation("cat", (0, 0, 0.5, 0.5), crowd=True),
            ],
            100,
        ),
        ([Annotation("cat", (0, 0, 0.5, 0.5)), Annotation("dog")], 50),
        ([Annotation("dog")], 0),
    ],
)
def test_map_of_a_detector_that_always_sees_two_cats(tmp_path, annotations, expected):
    path = fixed_model(
        tmp_path / "a.onnx", [np.array([[0, 0, 32, 32, 0.9, 0], [32, 32, 64, 64, 0.8, 0]])]
    )
    variant = Variant(name="a", accuracy=0, input={"size": 64}, layout="end-to-end")
    (tmp_path / "a.png").write_bytes(plain("red"))
    samples = [Sample(tmp_path / "a.png", tuple(annotations))]
    assert accuracy(variant.placed(None, ("cat", "dog")), path, CPU, samples) == expected
