import contextlib

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from infida_models.catalog import IMAGENET, Input
from infida_models.runtime.byte_input import taking_bytes
from infida_models.runtime.devices import CPU
from infida_models.runtime.engine import Engine
from infida_models.runtime.inputs import ModelInput
from infida_models.runtime.sessions import open_session
from infida_models.vision.preprocessing import as_tensor
from infida_models.vision.results import Wanted
from tests.models.toys import colour_model, colour_variant, plain, save_model


def outputs_both_ways(path, spec, on_cpu=True):
    pixels = np.random.default_rng(0).integers(0, 256, (*spec.size[::-1], 3), np.uint8)
    with taking_bytes(path, spec, on_cpu) as (copy, declared, _):
        changed = open_session(copy, CPU).run(None, declared.byte_inputs([pixels], 1))
    original = open_session(path, CPU)
    assert declared == ModelInput.of(original.get_inputs())
    return changed, original.run(None, declared.inputs([as_tensor(pixels, spec)], 1))


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("channels_last", [True, False])
@pytest.mark.parametrize(
    ("settings", "dtype"),
    [
        ({}, TensorProto.FLOAT),
        (IMAGENET | {"channels": "bgr"}, TensorProto.FLOAT16),
        ({"channels": "grey", "mean": [0.4], "std": [0.3]}, TensorProto.FLOAT),
        ({"channels": "bgr", "pixels": "0-255"}, TensorProto.UINT8),
    ],
)
def test_the_graph_gives_the_model_what_numpy_would(
    tmp_path, settings, dtype, channels_last, on_cpu
):
    spec = Input(size="6x4", **settings)
    shape = ("n", 4, 6, spec.depth) if channels_last else (1, spec.depth, "h", "w")
    echo = helper.make_node("Cast", ["images"], ["seen"], to=TensorProto.FLOAT)
    path = save_model(tmp_path / "a.onnx", [echo], {}, shape, ["seen"], dtype=dtype)
    (changed,), (original,) = outputs_both_ways(path, spec, on_cpu)
    assert changed == pytest.approx(original, abs=2e-3 if dtype == TensorProto.FLOAT16 else 1e-5)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("yolox_nano", 416),
        ("SqueezeNet_fp16", 224),
        ("deimv2_atto", 320),
        ("ultraface_rfb_320", "320x240"),
    ],
)
def test_public_exports_give_the_same_outputs(data, name, size):
    for changed, original in zip(
        *outputs_both_ways(data / f"onnx/{name}.onnx", Input(size=size)), strict=True
    ):
        assert np.allclose(changed, original, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("weights_beside", [False, True])
def test_a_model_that_cannot_be_changed_runs_as_it_is(tmp_path, weights_beside):
    path = colour_model(tmp_path / "a.onnx", ballast=1000)
    onnx.save(onnx.load(path), path, save_as_external_data=weights_beside, location="weights")
    stored = path.read_bytes()
    with contextlib.closing(Engine(colour_variant(path), path, CPU)) as engine:
        assert engine.predict(plain("green"), Wanted(0.5)).classes[0].label == "green"
    assert engine.takes_bytes != weights_beside and path.read_bytes() == stored
