"""Models whose input follows the frame."""

import contextlib
import tempfile
from dataclasses import replace

import numpy as np
import onnx
import pytest
from PIL import Image

from benchmarks.scenes import precision, read_scene
from infida_base.errors import InputError
from infida_base.files import sha256_of
from infida_base.isolation import isolated
from infida_models.authoring.usual_inputs import with_input
from infida_models.catalog import Input, Variant
from infida_models.darknet.cfg import parse_cfg
from infida_models.darknet.conversion import convert
from infida_models.evaluation.accuracy import answers_for
from infida_models.profiling import profiles
from infida_models.quantization.fp16 import halve
from infida_models.runtime.batching import generated_images
from infida_models.runtime.devices import CPU, open_device
from infida_models.runtime.engine import Engine
from infida_models.vision.framing import shapes_of
from tests.live import ROOT
from tests.models.toys import CFG, encoded, fixed_model, seeded_weights

# A second output layer, with another stride and another number of anchors.
TWO_HEADS = (
    CFG
    + """
[route]
layers=-3

[maxpool]
size=2
stride=2

[convolutional]
filters=7
size=1
activation=linear

[yolo]
mask=1
anchors=4,6, 10,12
classes=2
num=2
scale_x_y=1.1
"""
)


def converted(folder, size, in_fp16=False, **settings):
    cfg, path = parse_cfg(TWO_HEADS, "toy"), folder / f"{size}.onnx"
    (halve if in_fp16 else onnx.save)(convert(cfg, seeded_weights(cfg, folder / "w"), size), path)
    spec = Input(size=size, **settings)
    variant = Variant(name="toy", accuracy=1, file=path.name, sha256=sha256_of(path), input=spec)
    return variant.placed(folder, ("a", "b")), path


@pytest.mark.parametrize("in_fp16", [False, True])
def test_a_darknet_file_of_one_size_gives_what_a_file_of_each_shape_gives(tmp_path, in_fp16):
    variant, path = converted(tmp_path, (128, 128), in_fp16, shaped=True)
    stored = path.read_bytes()
    shaped = Engine(variant, path, CPU, batch=2)
    assert len(shapes_of(variant.framing)) == 7 and path.read_bytes() == stored
    for shape in shapes_of(variant.framing)[1:]:
        images = generated_images(Input(size=shape), 2)
        right = Engine(*converted(tmp_path, shape, in_fp16), CPU).run(images)
        np.testing.assert_allclose(shaped.run(images), right, rtol=1e-3, atol=0.1 * in_fp16 + 1e-4)


def test_views_of_several_shapes_run_in_order(tmp_path):
    engine = Engine(*converted(tmp_path, (128, 128), shaped=True), CPU, batch=4)
    sizes = [(90, 90), (160, 90), (160, 90), (90, 160), (90, 90)]
    views = [engine.prepare(encoded(Image.effect_noise(size, 60)))[0] for size in sizes]
    for together, view in zip(engine.run(views), views, strict=True):
        np.testing.assert_allclose(together[0], engine.run([view])[0][0], rtol=1e-3, atol=1e-4)


def test_another_model_of_one_size_cannot_be_shaped(tmp_path):
    variant, _ = converted(tmp_path, (64, 64), shaped=True)
    path = fixed_model(tmp_path / "fixed.onnx", [np.zeros((5, 7))])
    with pytest.raises(InputError, match="one size, so it cannot have shaped: true"):
        Engine(variant, path, CPU)


def test_a_profile_for_one_size_is_not_taken_for_all_shapes(tmp_path):
    variant, _ = converted(tmp_path, (64, 64))
    shaped = with_input(variant, {"shaped": True})
    assert profiles._conditions(variant, CPU) != profiles._conditions(shaped, CPU)


def run_every_shape_with_buffers(device, folder):
    variant, path = converted(folder, (128, 128), shaped=True)
    images = [generated_images(Input(size=s), 1)[0] for s in shapes_of(variant.framing) * 2]
    right = Engine(variant, path, CPU).run(images)
    for tuning in (), ("device_buffers",), ("device_buffers", "replay"):
        with contextlib.closing(Engine(variant, path, replace(device, tuning=tuning), 2)) as engine:
            engine.record()
            for found, wanted in zip(engine.run(images), right, strict=True):
                np.testing.assert_allclose(found[0], wanted[0], rtol=0.02, atol=0.05)
    return len(images)


def run_apart(device, folder, monkeypatch):
    """In a process of its own, because a driver may crash."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    return isolated(f"{__name__}:run_every_shape_with_buffers", device, folder)


@pytest.mark.browser
def test_every_shape_runs_beside_the_buffers_on_webgpu(software_gpu, tmp_path, monkeypatch):
    assert run_apart(open_device("webgpu", 1), tmp_path, monkeypatch) == 14


@pytest.mark.gpu
def test_every_shape_runs_beside_the_buffers_on_a_card(gpu, tmp_path, monkeypatch):
    if "replay" not in gpu.accelerator.tunings:
        pytest.skip(f"{gpu.name} has no buffers")
    assert run_apart(gpu, tmp_path, monkeypatch) == 14


@pytest.mark.parametrize(
    ("scene", "tiles", "least"), [("square-wide", False, 80), ("motorway-a", True, 75)]
)
def test_the_small_model_sees_a_wide_or_a_far_scene(
    data, built_in, store, tmp_path, scene, tiles, least
):
    variant, samples = built_in["tiny-416p-int8"], read_scene(scene, 8, tmp_path)
    answers = answers_for(variant, store.ensure(variant), CPU, samples, tiles=tiles)
    assert precision(samples, answers) > least


def test_a_shaped_model_loads_without_a_folder_for_temporary_files(tmp_path, monkeypatch):
    variant, path = converted(tmp_path, (128, 128), shaped=True)
    before = set(tmp_path.iterdir())
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    Engine(variant, path, CPU).run_every_shape()
    assert set(tmp_path.iterdir()) == before
