"""Each toy model sees one dog in the same place, and says so in another layout."""

import numpy as np
import onnx
import pytest

from infida_base.errors import InputError
from infida_models.authoring.importing import ImportOptions, stage
from infida_models.runtime.devices import CPU
from infida_models.runtime.engine import Engine
from infida_models.vision.layouts import grid
from infida_models.vision.results import ClassScore, Detection
from tests.models.toys import colour_model, fixed_model, plain

CELLS = grid((64, 64), 84)
CORNERS = [8, 16, 40, 32]
PETS = {"names": "{0: 'cat', 1: 'dog'}"}


def decoded(anchors):
    cells = CELLS.repeat(anchors, axis=0)
    rows = np.zeros((len(cells), 7))
    rows[:, :2], rows[:, 2:4] = (cells[:, :2] + 0.5) * cells[:, 2:], cells[:, 2:]
    rows[5] = 24, 24, 32, 16, 1, 0, 0.75
    return rows


def yolox():
    rows = np.full((84, 7), [0.5, 0.5, -0.2, 0.3, 0, 0, 0])
    rows[9] = 2, 2, np.log(4), np.log(2), 1, 0, 0.75
    return rows


def yolov4():
    scores = np.zeros((252, 2))
    scores[5, 1] = 0.75
    return [np.tile(np.divide(CORNERS, 64), (252, 1, 1)), scores]


YOLOV8 = np.delete(decoded(1), 4, axis=1).T
END_TO_END = np.array([[*CORNERS, 0.75, 1], *[[0] * 6] * 299])


def imported(folder, path, **options):
    (folder / "scratch").mkdir(exist_ok=True)
    return stage([str(path)], ImportOptions(**options), folder / "scratch")


def answer(staged, body):
    engine = Engine(staged.variant, staged.model, CPU)
    image = engine.prepare(body)
    return engine.finish(image, engine.run([image])[0], 0.25, None)


@pytest.mark.parametrize(
    ("layout", "outputs", "options"),
    [
        ("yolov4", yolov4(), {}),
        ("yolov4", yolov4()[::-1], {}),
        ("yolov5", [decoded(3)], {}),
        ("yolov5", [decoded(3), np.zeros((3, 8, 8, 7))], {}),
        (
            "yolov5",
            [decoded(1)],
            {"layout": "yolov5", "input": {"pixels": "0-1", "channels": "rgb"}},
        ),
        ("yolov8", [YOLOV8], {}),
        ("yolov8", [YOLOV8.T], {"layout": "yolov8"}),
        ("yolox", [yolox()], {}),
        ("end-to-end", [END_TO_END], {}),
    ],
)
def test_each_layout_is_recognised_and_read(tmp_path, layout, outputs, options):
    (staged,) = imported(
        tmp_path, fixed_model(tmp_path / "a.onnx", outputs, metadata=PETS), **options
    )
    assert (staged.variant.name, staged.variant.layout) == ("a-64p", layout)
    assert answer(staged, plain("red", (128, 128))).detections == [
        Detection("dog", 0.75, tuple(2 * corner for corner in CORNERS))
    ]


@pytest.mark.parametrize(
    ("outputs", "metadata", "options", "message"),
    [
        ([YOLOV8], {}, {}, "does not name its classes"),
        ([YOLOV8], {}, {"labels": "coco"}, "suggests 2 classes, but there are 80"),
        ([YOLOV8], PETS, {"labels": "coco"}, "has 2 classes, but there are 80"),
        ([YOLOV8], PETS | {"task": "pose"}, {}, "its task is 'pose'"),
        ([YOLOV8], PETS, {"sizes": [(32, 32)]}, "takes only 64x64"),
        ([YOLOV8], {"names": "['a', 'a']"}, {}, "'a' is there twice"),
        ([YOLOV8], {"names": "['a', '']"}, {}, "does not name its classes"),
        ([YOLOV8.T], PETS, {}, "say --layout yolov8"),
        ([YOLOV8 / [[64], [64], [64], [64], [1], [1]]], PETS, {}, "the values are not"),
        ([decoded(3) - [0, 0, 0, 0, 5, 5, 5]], PETS, {}, "the values are not"),
        ([decoded(3)], {"names": "['a', 'b', 'c']"}, {}, "suggests 2 classes, but there are 3"),
        ([decoded(1)], PETS, {}, "say --layout yolov5"),
        ([decoded(1)], PETS, {"layout": "yolov5"}, "give --pixels"),
        ([yolox()], PETS, {"layout": "yolov5"}, "the values are not"),
        ([np.zeros((21, 8, 8)), np.zeros((21, 4, 4))], PETS, {}, "no known layout"),
        ([np.array([0.3, 0.7])], PETS, {}, "give --pixels .* --channels"),
    ],
)
def test_doubt_is_named_and_never_guessed_away(tmp_path, outputs, metadata, options, message):
    path = fixed_model(tmp_path / "a.onnx", outputs, metadata=metadata)
    with pytest.raises(InputError, match=message):
        imported(tmp_path, path, **options)


def test_metadata_gives_a_classifiers_size_and_input(tmp_path):
    metadata = {"names": "['red', 'green', 'blue']", "task": "classify", "imgsz": "[16, 24]"}
    path = colour_model(tmp_path / "a.onnx", ("n", 3, "h", "w"), metadata=metadata)
    (staged,) = imported(tmp_path, path)
    assert (staged.variant.name, staged.variant.layout) == ("a-24x16", "logits")
    assert answer(staged, plain("blue")).classes[0].label == "blue"
    sized = imported(tmp_path, path, sizes=[(8, 8), (32, 32)], name="b")
    assert [each.variant.name for each in sized] == ["b-8p", "b-32p"]


def test_weights_beside_the_model_are_taken_in(tmp_path):
    path = fixed_model(tmp_path / "a.onnx", [YOLOV8], metadata=PETS)
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="a.data")
    (staged,) = imported(tmp_path, path)
    (tmp_path / "a.data").unlink()
    assert len(answer(staged, plain("red")).detections) == 1
    with pytest.raises(InputError, match="weights that lie beside it"):
        imported(tmp_path, path)


def test_a_cut_off_model_is_named(tmp_path):
    path = fixed_model(tmp_path / "a.onnx", [YOLOV8], metadata=PETS)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(InputError, match="cut off"):
        imported(tmp_path, path)


def test_squeezenet_calls_the_kitten_a_tabby(data, tmp_path):
    folder = data / "onnx"
    (staged,) = imported(
        tmp_path,
        folder / "SqueezeNet_fp16.onnx",
        labels=str(folder / "squeezenet-labels.txt"),
        input={"pixels": "0-255", "channels": "bgr"},
    )
    (best,) = answer(staged, (folder / "kitten_224.png").read_bytes()).classes
    assert best == ClassScore("tabby", pytest.approx(0.93, abs=0.01))
