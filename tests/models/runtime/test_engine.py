import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import onnx
import psutil
import pytest
from onnx import TensorProto
from PIL import Image

from infida_base.errors import InputError
from infida_models.runtime.devices import CPU
from infida_models.runtime.engine import Engine
from infida_models.vision.results import ClassScore, ImageSize, Prediction, Wanted
from tests.models.toys import colour_model, colour_variant, encoded, plain


def answers(engine, *bodies, min_score=0.25, classes=None):
    prepared = [engine.prepare(body)[0] for body in bodies]
    pairs = zip(prepared, engine.run(prepared), strict=True)
    return [engine.finish([image], [raw], Wanted(min_score, classes)) for image, raw in pairs]


@pytest.mark.parametrize("size", [416, 288])
def test_tiny_gives_what_opencv_gives(data, built_in, store, size):
    variant = built_in[f"tiny-{size}p"]
    engine = Engine(variant, store.ensure(variant), CPU)
    expected = json.loads((data / "photos" / "expected.json").read_text())[f"yolov4-tiny@{size}"]
    for photo, wanted in expected.items():
        (answer,) = answers(engine, (data / "photos" / photo).read_bytes())
        bounds = [answer.image.width, answer.image.height] * 2
        for found, right in zip(answer.detections, wanted, strict=True):
            assert found.label == right["label"]
            assert found.score == pytest.approx(right["score"], abs=0.002)
            assert found.box == pytest.approx(np.clip(right["box"], 0, bounds), abs=0.3)


@pytest.mark.parametrize("name", ["tiny-288p", "tiny-288p-int8"])
def test_the_sample_photo_shows_a_bus_and_people_at_any_size(built_in, store, name):
    engine = Engine(built_in[name], store.ensure(built_in[name]), CPU)
    with Image.open(store.sample_photo()) as photo:
        large = encoded(photo.resize((photo.width * 3, photo.height * 3), Image.NEAREST), "JPEG")
    for answer in answers(engine, store.sample_photo().read_bytes(), large, min_score=0.5):
        assert {found.label for found in answer.detections} == {"bus", "person"}


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        (("n", 3, "h", "w"), TensorProto.FLOAT),
        ((1, 3, 16, 16), TensorProto.FLOAT16),
        ((2, 16, 16, 3), TensorProto.UINT8),
    ],
)
def test_each_image_of_a_batch_gets_its_own_answer(tmp_path, shape, dtype):
    path = colour_model(tmp_path / "a.onnx", shape, dtype)
    engine = Engine(colour_variant(path, pixels="0-255"), path, CPU, batch=4)
    colours = ["blue", "red", "green"]
    assert answers(engine, *map(plain, colours)) == [
        Prediction(ImageSize(64, 64), [], [ClassScore(c, 1)]) for c in colours
    ]


@pytest.mark.parametrize(("fault", "batch"), [(None, 4), ("first only", 1), ("mixes images", 1)])
def test_a_model_is_batched_only_if_it_answers_for_each_image(tmp_path, fault, batch):
    path = colour_model(tmp_path / "a.onnx")
    model, node = onnx.load(path), onnx.helper.make_node
    model.graph.node[-1].output[0] = "right"
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.array([0]), "zero"))
    model.graph.node.extend(
        {
            None: [node("Identity", ["right"], ["logits"])],
            "first only": [node("Gather", ["right", "zero"], ["logits"])],
            "mixes images": [node("CumSum", ["right", "zero"], ["logits"])],
        }[fault]
    )
    onnx.save(model, path)
    engine = Engine(colour_variant(path), path, CPU, batch=4)
    colours = ["blue", "red", "green"]
    assert engine.batch == batch
    assert [each.classes[0].label for each in answers(engine, *map(plain, colours))] == colours


def test_a_classifier_ranks_the_tasks_classes(tmp_path):
    path = colour_model(tmp_path / "a.onnx")
    engine, wanted = Engine(colour_variant(path), path, CPU), frozenset({"red", "green"})
    (answer,) = answers(engine, plain((200, 230, 255)), min_score=0, classes=wanted)
    assert [each.label for each in answer.classes] == ["green", "red"]


def test_a_model_that_contradicts_its_catalog_entry_does_not_load(tmp_path):
    path = colour_model(tmp_path / "a.onnx")
    with pytest.raises(InputError, match="not layout logits with 2 labels"):
        Engine(colour_variant(path).placed(tmp_path, ("a", "b")), path, CPU)
    with pytest.raises(InputError, match=r"cannot run 'colours'.*invalid dimensions"):
        Engine(colour_variant(path, size=32), path, CPU)
    path.write_bytes(path.read_bytes()[:99])
    with pytest.raises(InputError, match="cannot run 'colours'"):
        Engine(colour_variant(path), path, CPU)


def resident_mb():
    return psutil.Process().memory_info().rss / 2**20


def test_memory_comes_back_over_200_loads_good_and_failed(tmp_path):
    path = colour_model(tmp_path / "a.onnx", ballast=100_000)
    variants, kept = (colour_variant(path), colour_variant(path, size=32)), []

    def load(number):
        # Engines and errors are kept, as a pool and a log might: neither may hold a model.
        try:
            kept.append(engine := Engine(variants[number % 2], path, CPU))
            engine.close()
        except InputError as error:
            kept.append(error)

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(load, range(10)))
        before = resident_mb()
        list(threads.map(load, range(200)))
    assert resident_mb() - before < 20


@pytest.mark.slow
@pytest.mark.parametrize("side_by_side", [1, 2])
def test_closing_a_real_model_gives_its_memory_back(built_in, store, side_by_side):
    variant, device = built_in["tiny-416p"], replace(CPU, side_by_side=side_by_side)
    path = store.ensure(variant)
    # One thread loads and closes, as in a node.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(lambda: Engine(variant, path, device).close()).result()
        before = resident_mb()
        for _ in range(10):
            engine = thread.submit(Engine, variant, path, device).result()
            assert resident_mb() - before > 20 * side_by_side
            thread.submit(engine.close).result()
            assert resident_mb() - before < 10
