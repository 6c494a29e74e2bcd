"""The import lets an input follow the frame only where that is safe."""

import json

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from PIL import Image, ImageDraw

from benchmarks.scenes import read_scene
from infida_base.errors import InputError
from infida_base.files import sha256_of
from infida_models.authoring.importing import ImportOptions, stage, tried_on_data
from infida_models.authoring.photos import Photo
from infida_models.authoring.shaping import shaped_if_safe
from infida_models.catalog import Input, Variant
from infida_models.darknet.cfg import parse_cfg
from infida_models.runtime.devices import CPU
from tests.cameras.blocks import save_blocks_model
from tests.live import infida
from tests.models.toys import CFG, encoded, fixed_model, plain, seeded_weights


def fastest(data, folder, labels="coco", **settings):
    files = [str(next((data / "yolo-fastest").glob(f"*xl.{kind}"))) for kind in ("cfg", "weights")]
    (staged,) = stage(files, ImportOptions(labels=labels, input=settings), folder)
    return staged


def toy_darknet(folder, cfg=CFG, **settings):
    (folder / "toy.cfg").write_text(cfg.replace("=32", "=128"))
    seeded_weights(parse_cfg(cfg, "toy"), folder / "toy.weights")
    (folder / "toy.names").write_text("helmet\nhead\n")
    files = [str(folder / f"toy.{kind}") for kind in ("cfg", "weights", "names")]
    return stage(files, ImportOptions(input=settings), folder)[0].variant


def test_a_darknet_model_for_coco_is_shaped_unless_the_user_says_no(data, tmp_path):
    assert fastest(data, tmp_path).variant.input.shaped
    assert fastest(data, tmp_path, shaped=False).variant.input.shaped is False


def test_a_model_that_may_know_only_squeezed_frames_is_not_shaped_unasked(tmp_path, capsys):
    assert toy_darknet(tmp_path).input.shaped is None
    assert "add --shaped, or let --data decide" in capsys.readouterr().err
    assert toy_darknet(tmp_path, shaped=True).input.shaped


def test_labelled_wide_frames_decide_for_a_model_with_other_classes(data, tmp_path):
    (tmp_path / "own.names").write_text("\n".join(["person", *(f"thing {n}" for n in range(79))]))
    staged = fastest(data, tmp_path, str(tmp_path / "own.names"))
    assert staged.variant.input.shaped is None
    samples = read_scene("mall-720p", 12, tmp_path)
    before = staged.variant.input
    after = tried_on_data(staged, CPU, samples).variant.input
    assert after == before.model_copy(update={"shaped": True})


def free_blocks(folder, fault=None):
    model = onnx.load(save_blocks_model(folder / "blocks.onnx"))
    for side in model.graph.input[0].type.tensor_type.shape.dim[2:]:
        side.dim_param = "any"
    if fault:
        # It scales every input to the size of its export, so its boxes are in those pixels.
        for node in model.graph.node:
            node.input[:] = ["scaled" if name == "images" else name for name in node.input]
        sizes = numpy_helper.from_array(np.array([1, 3, 160, 160]), "sizes")
        model.graph.initializer.extend([sizes, numpy_helper.from_array(np.float32([]), "none")])
        resize = helper.make_node("Resize", ["images", "none", "none", "sizes"], ["scaled"])
        model.graph.node.insert(0, resize)
    onnx.save(model, folder / "blocks.onnx")
    spec = Input(size=160, resize="letterbox")
    variant = Variant(name="blocks", accuracy=1, input=spec, layout="end-to-end")
    return variant.placed(folder, ("person", "car")), folder / "blocks.onnx"


@pytest.mark.parametrize(("fault", "shaped"), [(False, True), (True, None)])
def test_a_model_with_free_sides_must_also_place_its_boxes_rightly(tmp_path, fault, shaped):
    image = Image.new("RGB", (400, 400), "grey")
    ImageDraw.Draw(image).rectangle((200, 200, 300, 360), "red")
    variant = shaped_if_safe(*free_blocks(tmp_path, fault), Photo("a photo", encoded(image)))
    assert variant.input.shaped is shaped


def test_a_model_of_one_size_is_left_alone_or_refused(tmp_path):
    variant, _ = free_blocks(tmp_path)
    path = fixed_model(tmp_path / "fixed.onnx", [np.zeros((5, 6))], shape=(1, 3, 160, 160))
    photo = Photo("a photo", plain("red"))
    assert shaped_if_safe(variant, path, photo) == variant
    asked = variant.model_copy(update={"input": Input(size=160, shaped=True)})
    with pytest.raises(InputError, match="cannot have shaped: true"):
        shaped_if_safe(asked, path, photo)


def test_a_dense_scene_is_measured_with_all_its_boxes_and_with_tiles(tmp_path):
    cells = [(x, y) for x in range(2, 62, 3) for y in range(2, 62, 3)]
    boxes = [(x + step, y) for x, y in cells for step in (0, 0.5)]
    rows = [[x, y, 2, 2, 1, 0.9] for x, y in boxes]
    path = fixed_model(tmp_path / "dense.onnx", [np.array(rows)])
    variant = {"name": "dense", "accuracy": 1, "file": path.name, "sha256": sha256_of(path)}
    variant |= {"input": {"size": 64}, "layout": "yolov5", "labels": "own"}
    catalog = {"models": {"dense": [variant]}, "labels": {"own": ["tin"]}}
    (tmp_path / "catalog.yaml").write_text(json.dumps(catalog))
    (data := tmp_path / "data").mkdir()
    (data / "a.png").write_bytes(plain("grey"))
    (data / "a.txt").write_text(
        "".join(f"0 {x / 64} {y / 64} {1 / 32} {1 / 32}\n" for x, y in boxes)
    )

    def measured(*flags):
        result = infida(
            "models", "profile", tmp_path / "catalog.yaml", f"--data={data}", "--json", *flags
        )
        return json.loads(result.stdout)["models"]["dense"][0]

    usual, overlapping = measured("--no-tiles"), measured("--max-overlap=0.7")
    assert usual["accuracy"] == pytest.approx(50, abs=1) and "with_tiles" not in usual
    assert overlapping["accuracy"] == 100 and overlapping["with_tiles"]["runs"] == 5
