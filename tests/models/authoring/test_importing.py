"""Each toy model sees one dog in the same place, and says so in another layout."""

import numpy as np
import onnx
import pytest

from infida_base.errors import InputError
from infida_models.authoring.importing import ImportOptions, stage
from infida_models.catalog import Input, Output
from infida_models.runtime.devices import CPU
from infida_models.runtime.engine import Engine
from infida_models.vision.layouts.boxes import grid
from infida_models.vision.results import ClassScore, Detection, Wanted
from tests.models.toys import colour_model, fixed_model, plain, save_model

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


QUERIES = np.tile([0.8, 0.8, 0.1, 0.1, 0, 0], (300, 1))
QUERIES[5] = 24 / 64, 24 / 64, 32 / 64, 16 / 64, 0, 0.75
LOGITS = np.where(QUERIES[:, 4:], np.log(3), -30)


def in_shares(rows):
    return np.c_[rows[:, :4] / 64, rows[:, 4:]]


def as_corners(rows):
    return np.c_[rows[:, :2] - rows[:, 2:4] / 2, rows[:, :2] + rows[:, 2:4] / 2, rows[:, 4:]]


def columns(names):
    return {"output": Output(columns=names.split())}


# Without NMS inside: one object many times, or a row for each cell.
REPEATS = np.array([[*np.add(CORNERS, n / 4), 0.75 - n / 100, 1] for n in range(6)])
EVERY_CELL = np.r_[REPEATS[:2], [[0, 0, 9, 9, 0.001, 0]] * 2098]


def imported(folder, path, **options):
    (folder / "scratch").mkdir(exist_ok=True)
    return stage([str(path)], ImportOptions(**options), folder / "scratch")


def answer(staged, body):
    engine = Engine(staged.variant, staged.model, CPU)
    return engine.predict(body, Wanted())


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
        ("yolov5", [in_shares(decoded(3))], {}),
        ("yolov8", [in_shares(YOLOV8.T).T], {}),
        ("end-to-end", [in_shares(END_TO_END)], {}),
        ("yolov4", [yolov4()[0][:, 0] * 64, yolov4()[1]], {}),
        ("rt-detr", [QUERIES], {}),
        ("end-to-end", [np.c_[QUERIES[:, :4], QUERIES[:, 5], np.ones(300)]], {}),
        ("detr", [np.c_[LOGITS, np.where(QUERIES[:, 5], 0, 9)], QUERIES[:, :4]], {}),
        ("detr-sigmoid", [QUERIES[:, :4], LOGITS], {"input": {"pixels": "0-1"}}),
        ("ssd", [np.array([[1, 0, 0], [0.25, 0, 0.75]]), np.divide([CORNERS] * 2, 64)], {}),
        ("end-to-end", [np.array([[0, *CORNERS, 1, 0.75]])], {}),
        ("end-to-end", [np.array([[0, *CORNERS, 0.75, 1]])], {}),
        ("end-to-end", [np.array([[[0, 1, 0.75, *np.divide(CORNERS, 64)], [-1] + [0] * 6]])], {}),
        ("end-to-end", [np.array([[1, 0.75, *CORNERS]])], {}),
        ("end-to-end", [REPEATS], {}),
        ("end-to-end", [EVERY_CELL], {}),
        ("lists", [EVERY_CELL[:, :4], EVERY_CELL[:, 4], EVERY_CELL[:, 5]], {}),
        ("yolov8", [as_corners(YOLOV8.T).T], columns("x1 y1 x2 y2")),
        ("yolov5", [in_shares(as_corners(decoded(3)))], columns("x1 y1 x2 y2")),
        ("yolov4", [YOLOV8.T[:, :4], YOLOV8.T[:, 4:]], columns("cx cy w h") | {"layout": "yolov4"}),
        ("lists", [np.array([1, 0]), np.array([CORNERS] * 2), np.array([0.75, 0.1])], {}),
        ("lists", [np.array([1]), np.array([CORNERS] * 2), np.array([0.75] * 2), np.ones(2)], {}),
        (
            "lists",
            [np.array([[*CORNERS, 0.75], [*CORNERS, 0.1]]), np.array([1, 0])],
            {"input": {"pixels": "0-1", "channels": "rgb"}},
        ),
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
        ([YOLOV8 * [[1], [1], [1], [1], [0], [0]]], PETS, {}, "every score .* is 0"),
        ([YOLOV8 * np.nan], PETS, {}, "not finite"),
        ([np.zeros(2)], PETS, {}, "every score .* is 0"),
        ([END_TO_END * [1, 1, 1, 1, 0, 1]], PETS, {}, "every score .* is 0"),
        ([END_TO_END * [1, 1, 1, 1, 1, 2]], PETS, {}, "class number 2, .* counts from 1"),
        ([np.zeros((0, 6))], PETS, {}, "holds nothing"),
        ([np.array([0.2, 0.1])], PETS, {}, "--layout probabilities or --layout logits"),
        ([np.array(3.0)], PETS, {}, "a.onnx: "),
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


def test_a_model_with_nms_inside_keeps_its_close_boxes(tmp_path):
    (staged,) = imported(tmp_path, fixed_model(tmp_path / "a.onnx", [REPEATS[:2]], metadata=PETS))
    assert len(answer(staged, plain("red")).detections) == 2


@pytest.mark.parametrize(
    ("names", "numbers", "label", "warning"),
    [
        ("worker dog horse", [1, 2], "dog", "did not give class 0 ('worker')"),
        ("background worker dog horse", [1, 2], "worker", None),
        ("worker dog horse", [0, 2], "worker", None),
        (None, [1, 17], "person", "guess that it gives COCO's own ids, where a dog is 18"),
        (None, [1, 84], "person", None),
    ],
)
def test_a_guess_at_the_numbering_is_a_warning(tmp_path, capsys, names, numbers, label, warning):
    outputs = [np.array([CORNERS] * 2), np.array([0.9, 0.75]), np.array(numbers)]
    (tmp_path / "a.names").write_text((names or "").replace(" ", "\n"))
    labels = str(tmp_path / "a.names") if names else "coco"
    path, known = fixed_model(tmp_path / "a.onnx", outputs), {"pixels": "0-1", "channels": "rgb"}
    (staged,) = imported(tmp_path, path, labels=labels, input=known)
    assert answer(staged, plain("red")).detections[0].label == label
    said = capsys.readouterr().err
    assert warning in said if warning else "warning" not in said


def test_a_tensorflow_detector_has_y_first_and_counts_cocos_ids(tmp_path):
    boxes = np.divide([[16, 8, 32, 40]] * 2, 64)
    outputs = [boxes, np.array([1, 18]), np.array([0.9, 0.75]), np.array(2)]
    path = fixed_model(tmp_path / "a.onnx", outputs, shape=(1, 64, 64, 3))
    (staged,) = imported(tmp_path, path, labels="coco", input={"pixels": "0-255"})
    assert answer(staged, plain("red")).detections == [
        Detection("person", 0.9, (8, 16, 40, 32)),
        Detection("dog", 0.75, (8, 16, 40, 32)),
    ]


@pytest.mark.parametrize(
    ("operator", "layout", "score"),
    [("Add", "logits", 0.5498), ("Sigmoid", "probabilities", 0.5498)],
)
def test_the_graph_tells_a_small_logit_from_a_probability(tmp_path, operator, layout, score):
    node = onnx.helper.make_node(operator, ["value", "zero"][: 1 + (operator == "Add")], ["out"])
    constants = {"value": [[0.2]], "zero": 0}
    path = save_model(tmp_path / "a.onnx", [node], constants, (1, 64, 64, 3), ["out"], PETS)
    (staged,) = imported(tmp_path, path)
    assert staged.variant.layout == layout
    assert answer(staged, plain("red")).classes[0] == ClassScore("dog", score)


def test_a_names_file_must_agree_with_the_models_own(tmp_path):
    path, names = fixed_model(tmp_path / "a.onnx", [YOLOV8], metadata=PETS), tmp_path / "a.names"
    names.write_text("dog\ncat\n")
    with pytest.raises(InputError, match=r"class 0 is 'cat' and not 'dog'.*--override-names"):
        imported(tmp_path, path, labels=str(names))
    (staged,) = imported(tmp_path, path, labels=str(names), override_names=True)
    assert answer(staged, plain("red")).detections[0].label == "cat"
    fixed_model(path, [YOLOV8], metadata={"names": "['class0', 'class1']"})
    assert imported(tmp_path, path, labels=str(names))[0].variant.class_names == ("dog", "cat")


def test_the_import_says_what_it_finds_and_warns_of_nothing(tmp_path, capsys):
    imported(tmp_path, fixed_model(tmp_path / "a.onnx", [YOLOV8], metadata=PETS))
    assert "a-64p finds: dog 0.75" in capsys.readouterr().err
    weak = YOLOV8 * [[1], [1], [1], [1], [0.1], [0.1]]
    imported(tmp_path, fixed_model(tmp_path / "a.onnx", [weak], metadata=PETS))
    assert "warning: a-64p finds nothing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("trap", "names", "expected"),
    [
        ("scores-all-zero", None, "every score .* is 0"),
        ("named-classes", "b a c", "its own names are a, b, c"),
        ("background-class", "background face", [("face", 0.9)]),
        ("small-logits", None, "--layout logits"),
        ("first-image-only", None, [("a", 0.9)]),
        ("empty-output", "a b", "holds nothing"),
        ("boxes-as-shares", None, [("a", 0.9)]),
        ("one-sigmoid", "no yes", [("yes", 0.9)]),
        ("extra-logit", "a b", [("b", 0.9002)]),
    ],
)
def test_each_trap_gives_the_right_result(data, tmp_path, trap, names, expected):
    (tmp_path / "a.names").write_text((names or "").replace(" ", "\n"))
    options = {"labels": names and str(tmp_path / "a.names")}
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            imported(tmp_path, data / "traps" / f"{trap}.onnx", **options)
        return
    (staged,) = imported(tmp_path, data / "traps" / f"{trap}.onnx", **options)
    engine = Engine(staged.variant, staged.model, CPU, batch=4)
    images = [engine.prepare(plain(colour))[0] for colour in ("red", "green", "blue")]
    for image, raw in zip(images, engine.run(images), strict=True):
        result = engine.finish([image], [raw], Wanted())
        assert [(e.label, e.score) for e in result.classes or result.detections] == expected


def test_ultraface_finds_faces_and_no_background(data, tmp_path, store):
    (tmp_path / "a.names").write_text("face\n")
    path = data / "onnx" / "ultraface_rfb_320.onnx"
    (staged,) = imported(tmp_path, path, labels=str(tmp_path / "a.names"))
    found = answer(staged, store.sample_photo().read_bytes()).detections
    assert {each.label for each in found} == {"face"} and found[0].score > 0.9


def test_a_yolox_with_nms_inside_gets_yoloxs_input(data, tmp_path):
    (tmp_path / "a.names").write_text("\n".join(f"sign {letter}" for letter in "abcdefghijklmnop"))
    path = data / "onnx" / "yolox_hand_signs_nms.onnx"
    (staged,) = imported(tmp_path, path, labels=str(tmp_path / "a.names"))
    assert staged.variant.input == Input(size=416, resize="pad", channels="bgr", pixels="0-255")
    assert staged.variant.output.columns == ("image", "class", "score", "x1", "y1", "x2", "y2")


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


@pytest.mark.parametrize("what", ["IR version", "opset"])
def test_a_model_that_is_too_new_for_the_runtime_is_told_the_fix(tmp_path, what):
    model = onnx.load(path := colour_model(tmp_path / "new.onnx"))
    if what == "opset":
        model.opset_import[0].version = 99
    else:
        model.ir_version = 99
    onnx.save(model, path)
    with pytest.raises(InputError, match=f"has ONNX {what} 99, .* Export it again with {what} "):
        imported(tmp_path, path, labels="coco")
