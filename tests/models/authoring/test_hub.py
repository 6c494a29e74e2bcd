"""Toy models, in folders as Hugging Face keeps them."""

import json

import numpy as np
import onnx
import pytest
from PIL import Image

from infida_base.errors import InputError
from infida_models.authoring.hub.description import class_names
from infida_models.authoring.hub.processors import timm_input, transformers_input
from infida_models.authoring.importing import ImportOptions, stage
from infida_models.catalog import Input, load_catalog
from infida_models.labels import COCO_BY_ID
from infida_models.runtime.devices import CPU
from infida_models.runtime.engine import Engine
from infida_models.runtime.inputs import Declared, ModelInput
from infida_models.vision.preprocessing import prepare
from infida_models.vision.results import Detection, Wanted
from tests.live import infida
from tests.models.toys import colour_model, encoded, fixed_model, plain

NAMES = ("red, scarlet, " + "crimson, " * 12 + "ruby", "green", "blue")
CONFIG = {"architectures": ["ViTForImageClassification"], "id2label": dict(enumerate(NAMES))}
PROCESSOR = {"size": 16, "image_mean": [0.5] * 3, "image_std": [0.5] * 3}


def write(folder, config=CONFIG, processor=PROCESSOR):
    (folder / "onnx").mkdir(parents=True, exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "preprocessor_config.json").write_text(json.dumps(processor))
    (folder / "README.md").write_text("---\nlicense: mit\n---\n# Colours")
    return folder


def imported(folder, **options):
    (scratch := folder / "scratch").mkdir(exist_ok=True)
    (staged,) = stage([str(folder)], ImportOptions(**options), scratch)
    return staged


def answer(variant, model, body):
    engine = Engine(variant, model, CPU, batch=4)
    return engine.predict(body, Wanted(0.5))


def test_a_cached_repository_imports_with_external_data_and_its_origin(tmp_path):
    commit, cached = "a" * 40, tmp_path / "hub" / "models--someone--colours"
    blobs = write(cached / "blobs")
    model = onnx.load(colour_model(tmp_path / "m.onnx", ("n", 3, "h", "w"), ballast=900))
    onnx.save(model, blobs / "onnx/model.onnx", save_as_external_data=True, location="w.bin")
    (snapshot := cached / "snapshots" / commit / "onnx").mkdir(parents=True)
    for blob in filter(lambda path: path.is_file(), blobs.rglob("*")):
        (snapshot.parent / blob.relative_to(blobs)).symlink_to(blob)
    (cached / "refs").mkdir()
    (cached / "refs" / "v2").write_text(commit)
    env = {"HF_HUB_CACHE": str(tmp_path / "hub"), "HF_HUB_OFFLINE": "1"}
    result = infida("models", "import", "hf:someone/colours@v2", env=env, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    (variant,) = load_catalog(tmp_path / "catalog.yaml").families["custom"]
    origin = variant.name, variant.source, variant.revision, variant.licence
    assert origin == ("colours-16p", "hf:someone/colours", commit, "mit")
    assert variant.input == Input(size=16, filter="bilinear", mean=[0.5] * 3, std=[0.5] * 3)
    assert answer(variant, variant.own_path, plain("red")).classes[0].label == NAMES[0]


@pytest.mark.parametrize(
    ("size", "box"), [((200, 100), (50, 25, 150, 75)), ((40, 80), (10, 20, 30, 60))]
)
def test_a_detector_keeps_the_images_proportions_unless_a_size_is_asked_for(tmp_path, size, box):
    config = {"architectures": ["DetrForObjectDetection"], "model_type": "detr"}
    write(tmp_path, config | {"id2label": {1: "dog", 0: "cat"}}, {"size": 48, "max_size": 80})
    boxes = np.array([[0.5] * 4, *[[0.8, 0.8, 0.1, 0.1]] * 9])
    logits = np.array([[-9, 9, -9], *[[-9, -9, 9]] * 9])
    fixed_model(tmp_path / "model.onnx", [logits, boxes], ("n", 3, "h", "w"))
    staged = imported(tmp_path)
    assert (staged.variant.input.size, staged.variant.input.resize) == ((80, 48), "fit")
    assert answer(staged.variant, staged.model, plain("red", size)).detections == [
        Detection("dog", 1.0, box)
    ]
    (tmp_path / "scratch").rename(tmp_path / "first")
    assert imported(tmp_path, sizes=[(32, 32)]).variant.input.resize == "stretch"


@pytest.mark.parametrize(
    ("size", "fitted"),
    [((640, 480), (1066, 800)), ((427, 640), (800, 1199)), ((1920, 1080), (1333, 750))],
)
def test_fitting_gives_the_sizes_of_detrs_processor(size, fitted):
    spec = Input(size="1333x800", resize="fit", filter="bilinear")
    assert prepare(plain("red", size), spec).pixels.shape[1::-1] == fitted


@pytest.mark.parametrize(("resize", "share"), [("crop", 0.5), ("stretch", 1), ("letterbox", 1)])
def test_another_way_of_resizing_drops_the_published_crop(tmp_path, resize, share):
    write(tmp_path, processor=PROCESSOR | {"size": {"shortest_edge": 32}, "crop_size": 16})
    colour_model(tmp_path / "model.onnx", ("n", 3, "h", "w"))
    assert imported(tmp_path, input={"resize": resize}).variant.input.crop_share == share


def test_stretching_with_a_crop_share_drops_the_border():
    image = Image.new("RGB", (200, 100), "red")
    image.paste("blue", (40, 20, 160, 80))
    pixels = prepare(encoded(image), Input(size=16, crop_share=0.5, filter="bilinear")).pixels
    assert pixels.shape == (16, 16, 3) and (pixels == (0, 0, 255)).all()


def test_a_mask_of_a_fixed_size_gets_that_size():
    image = Declared("pixel_values", "tensor(float)", ["n", 3, "h", "w"])
    feed = ModelInput.of([image, Declared("pixel_mask", "tensor(int64)", ["n", 64, 64])])
    assert feed.inputs([np.zeros((3, 20, 30), np.float32)], 1)["pixel_mask"].shape == (1, 64, 64)


@pytest.mark.parametrize(
    ("kind", "settings", "meaning"),
    [
        ("resnet", {"size": 224, "crop_pct": 0.875}, {"resize": "crop", "crop_share": 0.875}),
        ("resnet", {"size": 224.0}, {"resize": "crop", "size": (224, 224)}),
        ("convnext", {"size": {"shortest_edge": 384}}, {"size": (384, 384), "resize": "stretch"}),
        ("deit", {"size": 256, "crop_size": 224}, {"resize": "stretch", "crop_share": 0.875}),
        ("bit", {"size": 256, "crop_size": 224}, {"resize": "crop", "filter": "bicubic"}),
        ("mobilevit", {"size": 288, "crop_size": 256}, {"channels": "bgr", "mean": ()}),
        ("rt_detr", {"size": {"height": 384, "width": 640}}, {"size": (640, 384), "std": ()}),
        (
            "vit",
            {"size": 8, "do_rescale": False, "do_normalize": False},
            {"std": (0.00392157,) * 3},
        ),
    ],
)
def test_each_processors_defaults(kind, settings, meaning):
    assert Input(**transformers_input(settings, kind)).model_dump(include={*meaning}) == meaning


def test_timm_rounds_the_size_before_its_crop_down():
    spec = Input(**timm_input({"input_size": [3, 224, 224], "crop_pct": 0.95}))
    assert 224 / spec.crop_share == pytest.approx(235)


def test_names_for_ids_that_coco_never_labelled_are_dropped():
    names = dict(enumerate(COCO_BY_ID)) | {0: "N/A", 12: "street sign", 26: "hat"}
    assert class_names({"id2label": {str(n): name for n, name in names.items()}}) == COCO_BY_ID


@pytest.mark.parametrize(
    ("config", "processor", "words"),
    [
        (CONFIG, PROCESSOR, "no ONNX file; add --export .* 5.8 GB"),
        (CONFIG | {"auto_map": {}}, PROCESSOR, "code of its own, which infida never runs"),
        ({"architectures": ["BertModel"], "vocab_size": 9}, {}, "BertModel, a model for text"),
        ({"architectures": ["Dinov2Model"]}, PROCESSOR, "neither classes nor boxes"),
        (CONFIG, {"do_resize": True}, "preprocessor_config.json lacks the key 'size'"),
        (CONFIG, {"size": {"height": "a", "width": 1}, "crop_size": 2}, "makes no sense"),
        ([], {}, "config.json should hold one JSON object"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(tmp_path, config, processor, words):
    with pytest.raises(InputError, match=words):
        imported(write(tmp_path, config, processor))


def test_external_data_outside_the_folder_is_not_read(tmp_path):
    folder = write(tmp_path / "model")
    model = onnx.load(colour_model(tmp_path / "m.onnx", ballast=900))
    onnx.save(model, tmp_path / "m.onnx", save_as_external_data=True, location="w.bin")
    for tensor in model.graph.initializer:
        tensor.external_data[0].value = "../w.bin"
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(InputError, match=r"\.\./w\.bin, which is missing"):
        imported(folder)
