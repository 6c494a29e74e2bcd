"""An import reads what the file shows, lets labelled images decide, and says what it assumed."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from infida_base.errors import InputError
from infida_models.authoring.importing import tried_on_data
from infida_models.catalog import IMAGENET, NAMED_PIXELS, Input, Output
from infida_models.evaluation.accuracy import accuracy
from infida_models.evaluation.datasets import read_dataset
from infida_models.evaluation.samples import Annotation, Sample
from infida_models.runtime.devices import CPU
from infida_models.vision.results import Detection
from tests.models.authoring.test_importing import CORNERS, PETS, YOLOV8, answer, imported
from tests.models.toys import colour_model, fixed_model, plain

RGB = {"names": "['red', 'green', 'blue']"}
MEAN, STD = np.array(IMAGENET["mean"]), np.array(IMAGENET["std"])
DOG = Detection("dog", 0.75, tuple(CORNERS))


def starting_with(path, *steps):
    """Put operators, each with its second operand, before the model's own."""
    model = onnx.load(path)
    graph, name = model.graph, model.graph.input[0].name
    graph.input[0].name = "step0"
    for n, (operator, operand) in enumerate(steps):
        gathers = operator == "Gather"
        graph.initializer.append(
            numpy_helper.from_array(
                np.array(operand, np.int64 if gathers else np.float32), f"by{n}"
            )
        )
        result = name if n == len(steps) - 1 else f"step{n + 1}"
        attributes = {"axis": 3} if gathers else {}
        graph.node.insert(
            n, helper.make_node(operator, [f"step{n}", f"by{n}"], [result], **attributes)
        )
    onnx.save(model, path)
    return path


def named(path, *names):
    model = onnx.load(path)
    for node, output, name in zip(model.graph.node, model.graph.output, names, strict=True):
        node.output[0] = output.name = name
    onnx.save(model, path)
    return path


def names_file(folder, *names):
    (folder / "a.names").write_text("\n".join(names))
    return str(folder / "a.names")


@pytest.mark.parametrize(
    ("steps", "pixels", "channels"),
    [
        ([("Div", 127.5), ("Sub", 1)], "0-255", "rgb"),
        ([("Mul", 1 / 255), ("Sub", MEAN), ("Div", STD)], "0-255", "rgb"),
        ([("Gather", [2, 1, 0]), ("Add", -255 * MEAN[::-1])], "0-255", "rgb"),
        ([("Sub", 255 * MEAN[::-1])], "0-255", "bgr"),
        ([("Mul", 2), ("Sub", 1)], "0-1", "rgb"),
        ([("Sub", MEAN), ("Div", STD)], "0-1", "rgb"),
        ([("Mul", 255)], "0-1", "rgb"),
    ],
)
def test_scaling_in_the_graph_gives_the_pixels(tmp_path, capsys, steps, pixels, channels):
    path = starting_with(colour_model(tmp_path / "a.onnx", (1, 16, 16, 3), metadata=RGB), *steps)
    spec = imported(tmp_path, path)[0].variant.input
    assert (spec.pixels, spec.channels, spec.mean) == (pixels, channels, ())
    assert "warning" not in capsys.readouterr().err
    imported(tmp_path, path, input=NAMED_PIXELS["-1-1"])
    assert "warning: its graph scales the pixels itself" in capsys.readouterr().err


@pytest.mark.parametrize(
    "steps",
    [
        [("Mul", STD * 2), ("Add", MEAN * 2 - 1)],  # torchvision's Inception
        [("Add", 1), ("Mul", 127.5)],
    ],
)
def test_a_start_that_takes_centred_values_shows_nothing(tmp_path, steps):
    path = colour_model(tmp_path / "a.onnx", (1, 16, 16, 3), metadata=RGB)
    with pytest.raises(InputError, match=r"give --pixels 0-1\|0-255\|-1-1\|"):
        imported(tmp_path, starting_with(path, *steps))


@pytest.mark.parametrize("step", [1, -1])
def test_paddles_rows_get_paddles_input_and_a_warning(tmp_path, capsys, step):
    outputs = [np.array([[1, 0.75, *CORNERS]]), np.array(1)][::step]
    path = fixed_model(tmp_path / "a.onnx", outputs, metadata=PETS)
    model = onnx.load(path)
    model.graph.node[step > 0].CopyFrom(
        helper.make_node("Cast", [f"value{+(step > 0)}"], ["count"], to=onnx.TensorProto.INT32)
    )
    model.graph.output[step > 0].CopyFrom(onnx.ValueInfoProto(name="count"))
    onnx.save(model, path)
    (staged,) = imported(tmp_path, path)
    assert staged.variant.input == Input(size=64, resize="stretch", **IMAGENET)
    assert answer(staged, plain("red")).detections == [DOG]
    said = capsys.readouterr().err
    assert "warning: the file does not give its pixels" in said and "Give --pixels 0-1|" in said


def test_a_kind_with_one_convention_is_told_without_a_warning(tmp_path, capsys):
    imported(tmp_path, fixed_model(tmp_path / "a.onnx", [YOLOV8], metadata=PETS))
    said = capsys.readouterr().err
    assert "--resize letterbox, as is usual for its kind" in said and "warning" not in said


def test_outputs_that_fit_alike_are_a_warning_until_the_user_chooses(tmp_path, capsys):
    outputs = [np.array([CORNERS] * 2), np.array([0.75, 0.1]), np.array([0, 1]), np.array([1, 0])]
    path = named(fixed_model(tmp_path / "a.onnx", outputs, metadata=PETS), *"wxyz")
    imported(tmp_path, path)
    assert "reading its outputs w,x,y, but w,x,z would fit as well" in capsys.readouterr().err
    (staged,) = imported(tmp_path, path, output=Output(names=[*"wxz"]))
    assert answer(staged, plain("red")).detections == [DOG]
    with pytest.raises(InputError, match="--outputs: it has no 'v'"):
        imported(tmp_path, path, output=Output(names=["v"]))


def test_a_classifiers_scores_need_not_be_its_first_output(tmp_path):
    path = fixed_model(tmp_path / "a.onnx", [np.ones(9), np.array([0.1, 0.9])], metadata=PETS)
    (staged,) = imported(tmp_path, path, input=IMAGENET)
    assert answer(staged, plain("red")).classes[0].label == "dog"


def rf_detr(folder, fires):
    logits = np.full((300, 3), -6.0)
    logits[5, fires] = np.log(3)
    boxes = np.tile([24 / 64, 24 / 64, 32 / 64, 16 / 64], (300, 1))
    return named(fixed_model(folder / "a.onnx", [boxes, logits]), "dets", "labels")


@pytest.mark.parametrize(
    ("fires", "label", "warns"), [(0, "cat", False), (1, "dog", True), (2, "dog", False)]
)
def test_the_logit_that_fires_tells_which_is_unused(tmp_path, capsys, fires, label, warns):
    options = {"labels": names_file(tmp_path, "cat", "dog"), "input": IMAGENET}
    (staged,) = imported(tmp_path, rf_detr(tmp_path, fires), **options)
    assert answer(staged, plain("red")).detections == [replace(DOG, label=label)]
    assert ("warning" in capsys.readouterr().err) == warns
    with pytest.raises(InputError, match="say --layout detr-sigmoid"):
        imported(tmp_path, rf_detr(tmp_path, fires), layout="detr", **options)


def samples_in(folder, pairs):
    for n, (colour, _) in enumerate(pairs):
        (folder / f"{n}.png").write_bytes(plain(colour))
    return [Sample(folder / f"{n}.png", (label,)) for n, (_, label) in enumerate(pairs)]


def test_labelled_images_tell_the_numbering_and_the_order_of_the_axes(tmp_path):
    labels = names_file(tmp_path, "cat", "dog")
    (staged,) = imported(tmp_path, rf_detr(tmp_path, 1), labels=labels, has_data=True)
    cats = samples_in(tmp_path, [("red", Annotation("cat", (8 / 64, 16 / 64, 0.5, 0.25)))] * 2)
    staged = tried_on_data(staged, CPU, cats)
    assert answer(staged, plain("red")).detections == [replace(DOG, label="cat")]
    path = fixed_model(tmp_path / "a.onnx", [np.array([[16, 8, 32, 40, 0.75, 0]])])
    staged = tried_on_data(imported(tmp_path, path, labels=labels, has_data=True)[0], CPU, cats)
    assert answer(staged, plain("red")).detections == [replace(DOG, label="cat")]


def test_labelled_images_decide_what_the_user_did_not_say(tmp_path, capsys):
    path = colour_model(tmp_path / "a.onnx", metadata={"names": "['blue', 'green', 'red']"})
    samples = samples_in(tmp_path, [(name, Annotation(name)) for name in ("red", "blue")] * 2)
    staged = tried_on_data(imported(tmp_path, path, has_data=True)[0], CPU, samples)
    assert staged.variant.input.channels == "bgr"
    said = capsys.readouterr().err
    assert "Took --pixels 0-1 --channels bgr" in said and "these images do not tell" in said
    (asked,) = imported(tmp_path, path, has_data=True, input={"channels": "rgb"})
    assert tried_on_data(asked, CPU, samples).variant.input.channels == "rgb"
    assert "The best is --pixels 0-1 --channels bgr" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.untimed
def test_a_real_detector_with_another_input_gets_its_accuracy_back(data, tmp_path):
    (path := tmp_path / "a.onnx").write_bytes((data / "onnx" / "deimv2_atto.onnx").read_bytes())
    starting_with(path, ("Mul", STD[:, None, None]), ("Add", MEAN[:, None, None]))
    (staged,) = imported(tmp_path, path, labels="coco", has_data=True)
    samples = read_dataset(data / "coco", [staged.variant])
    assert accuracy(staged.variant, staged.model, CPU, samples) < 35
    variant = tried_on_data(staged, CPU, samples).variant
    assert variant.input == Input(size=320, filter="bilinear", **IMAGENET)
    assert accuracy(variant, staged.model, CPU, samples) == pytest.approx(39.8, abs=1)


@pytest.mark.parametrize(
    ("trap", "side", "expected"),
    [
        ("y-first-rows", 512, Detection("person", 0.9, (100, 40, 500, 140))),
        ("eight-outputs", 320, Detection("b", 0.9, (64, 32, 288, 96))),
    ],
)
def test_tensorflows_detectors_have_y_first_and_count_from_one(
    data, tmp_path, trap, side, expected
):
    labels = "coco" if expected.label == "person" else names_file(tmp_path, "a", "b")
    path = data / "traps" / f"{trap}.onnx"
    (staged,) = imported(tmp_path, path, labels=labels, sizes=[(side, side)])
    assert answer(staged, plain("red", (side, side))).detections == [expected]


def test_a_keras_classifier_that_scales_its_pixels_tells_images_apart(data, tmp_path):
    path = data / "traps" / "scaling-inside.onnx"
    (staged,) = imported(tmp_path, path, labels=names_file(tmp_path, "a", "b"))
    assert [answer(staged, plain(c)).classes[0].label for c in ("black", "white")] == ["a", "b"]


def test_custom_visions_maps_give_scores_and_names(data, tmp_path):
    (staged,) = imported(tmp_path, data / "onnx" / "custom_vision_computer.onnx")
    assert (staged.variant.input.pixels, staged.variant.input.channels) == ("0-255", "bgr")
    desk = (data / "coco" / "images" / "000000555009.jpg").read_bytes()
    assert [each.label for each in answer(staged, desk).classes] == ["monitor"]


def test_torchvisions_detectors_take_one_image_with_no_batch_axis(data, tmp_path):
    (staged,) = imported(tmp_path, data / "traps/no-batch-axis.onnx", labels="coco")
    found = [(each.label, each.score) for each in answer(staged, plain("red")).detections]
    assert (staged.variant.layout, found) == ("lists", [("person", 0.9), ("dog", 0.8)])
