"""Models small enough to make on the spot, whose right answers are known."""

import io
import struct

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from PIL import Image

from infida_base.files import sha256_of
from infida_models.catalog import Variant
from infida_models.darknet.conversion import trace

CFG = """\
[net]
width=32
height=32
channels=3

[convolutional]
batch_normalize=1
filters=4
size=3
stride=2
pad=1
activation=leaky

[maxpool]
size=2
stride=2

[convolutional]
filters=14
size=1
activation=linear

[yolo]
mask=0,1
anchors=4,6, 10,12
classes=2
num=2
"""


def seeded_weights(cfg, path):
    """Random weights that keep a signal alive through a hundred layers."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(struct.pack("<3iq", 0, 2, 5, 0))
        for kernel in trace(cfg, cfg.size)[0].kernels:
            filters, inputs = kernel.shape[0], np.prod(kernel.shape[1:])
            ranges = [(-0.3, 0.3), (0.8, 1.2), (-0.2, 0.2), (0.8, 1.2)]
            for low, high in ranges[: 4 if kernel.normalised else 1]:
                file.write(random.uniform(low, high, filters).astype("<f4"))
            spread = np.float32(np.sqrt(15 / inputs))
            file.write((random.random(kernel.shape, np.float32) - 0.5) * spread)
    return path


def encoded(image, kind="PNG", **options):
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def plain(colour, size=(64, 64)):
    return encoded(Image.new("RGB", size, colour))


def save_model(path, nodes, constants, shape, outputs, metadata=None, dtype=TensorProto.FLOAT):
    graph = helper.make_graph(
        nodes,
        "toy",
        [helper.make_tensor_value_info("images", dtype, shape)],
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs],
        [numpy_helper.from_array(np.asarray(v, np.float32), k) for k, v in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 12)], ir_version=8)
    helper.set_model_props(model, metadata or {})
    onnx.save(model, path)
    return path


def fixed_model(path, outputs, shape=(1, 3, 64, 64), metadata=None):
    """A model that gives `outputs` for every image."""
    constants = {f"value{n}": output[None] for n, output in enumerate(outputs)}
    nodes = [helper.make_node("Identity", [name], [f"out_{name}"]) for name in constants]
    return save_model(path, nodes, constants, shape, [n.output[0] for n in nodes], metadata)


def colour_model(path, shape=("n", 3, 16, 16), dtype=TensorProto.FLOAT, ballast=8, metadata=None):
    """Logits for red, green and blue. It holds 24 bytes for each unit of `ballast`."""
    nodes = [
        helper.make_node("Cast", ["images"], ["floats"], to=TensorProto.FLOAT),
        helper.make_node(
            "ReduceMean",
            ["floats"],
            ["means"],
            axes=[1, 2] if shape[3] == 3 else [2, 3],
            keepdims=0,
        ),
        helper.make_node("MatMul", ["means", "spread"], ["wide"]),
        helper.make_node("Relu", ["wide"], ["active"]),
        helper.make_node("MatMul", ["active", "gather"], ["logits"]),
    ]
    spread = np.eye(3)[:, np.arange(ballast) % 3]
    constants = {"spread": spread, "gather": spread.T * 10 / spread.sum(axis=1)}
    return save_model(path, nodes, constants, shape, ["logits"], metadata, dtype)


def colour_variant(path, **settings):
    variant = Variant(
        name="colours",
        accuracy=90,
        file=path.name,
        sha256=sha256_of(path),
        input={"size": 16, **settings},
        layout="logits",
    )
    return variant.placed(path.parent, ("red", "green", "blue"))
