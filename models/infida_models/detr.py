"""DETR with a ResNet-50, built as ONNX from its published safetensors.

One file takes images of any size. No image is padded, so there is no mask.
"""

import math
from pathlib import Path

import numpy as np
import onnx
from onnx import numpy_helper
from safetensors.numpy import load_file

from infida_models.onnx_graph import OnnxGraph

_BLOCKS = (3, 4, 6, 3)
_LAYERS = 6
_WIDTH = 256
_HEADS = 8
_QUERIES = 100
_LOGITS = 92
_EPSILON = 1e-5
_BACKBONE = "model.backbone.conv_encoder.model"


class _Detr(OnnxGraph):
    def __init__(self, weights: Path) -> None:
        super().__init__()
        self._weights = load_file(weights)

    def array(self, name: str) -> np.ndarray[tuple[int, ...], np.dtype[np.float32]]:
        return np.asarray(self._weights[name], np.float32)

    def backbone(self, x: str) -> str:
        x = self.add("Relu", self._conv(x, f"{_BACKBONE}.conv1", f"{_BACKBONE}.bn1", stride=2))
        x = self.add("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
        for stage, blocks in enumerate(_BLOCKS, 1):
            for block in range(blocks):
                name = f"{_BACKBONE}.layer{stage}.{block}"
                shortcut = x
                stride = 2 if stage > 1 and block == 0 else 1
                if block == 0:
                    shortcut = self._conv(x, f"{name}.downsample.0", f"{name}.downsample.1", stride)
                x = self.add("Relu", self._conv(x, f"{name}.conv1", f"{name}.bn1"))
                x = self.add("Relu", self._conv(x, f"{name}.conv2", f"{name}.bn2", stride))
                x = self._conv(x, f"{name}.conv3", f"{name}.bn3")
                x = self.add("Relu", self.add("Add", x, shortcut))
        return self.add("Conv", x, *self._parameters("model.input_projection"))

    def as_sequence(self, features: str) -> str:
        flat = self.add("Reshape", features, self.integers(0, _WIDTH, -1))
        return self.add("Transpose", flat, perm=[0, 2, 1])

    def positions(self, features: str) -> str:
        """Add the position encoding: sines and cosines of each cell's row, then of its column."""
        shape = self.add("Shape", features)
        half = _WIDTH // 2
        one = numpy_helper.from_array(np.ones(1, np.float32))
        ones = self.add("ConstantOfShape", self.slice(shape, 0, 2, 4), value=one)
        frequencies = 2 * math.pi / 10_000 ** (np.arange(half) // 2 * 2 / half)
        phases = np.arange(half) % 2 * math.pi / 2
        parts = []
        for axis in (0, 1):
            count = self.add("Cast", self.slice(shape, 0, 2 + axis, 3 + axis), to=one.data_type)
            share = self.add("Div", self.add("CumSum", ones, self.integers(axis)), count)
            column = self.add("Reshape", share, self.integers(1, -1, 1))
            angles = self.add("Mul", column, self.floats(frequencies))
            parts.append(self.add("Sin", self.add("Add", angles, self.floats(phases))))
        return self.add("Concat", *parts, axis=2)

    def attend(self, name: str, x: str, places: str, seen: str, seen_places: str) -> str:
        """Add a layer in which `x` attends to `seen`.

        The position encodings, `places` and `seen_places`, are added to the queries and the keys,
        but not to the values.
        """

        def heads(value: str, projection: str, order: list[int], scale: float = 1) -> str:
            projected = self.linear(value, f"{name}.{projection}", scale)
            split = self.add("Reshape", projected, self.integers(0, 0, _HEADS, -1))
            return self.add("Transpose", split, perm=order)

        scale = (_WIDTH / _HEADS) ** -0.5
        queries = heads(self.add("Add", x, places), "q_proj", [0, 2, 1, 3], scale)
        keys = heads(self.add("Add", seen, seen_places), "k_proj", [0, 2, 3, 1])
        weights = self.add("Softmax", self.add("MatMul", queries, keys))
        mixed = self.add("MatMul", weights, heads(seen, "v_proj", [0, 2, 1, 3]))
        mixed = self.add("Transpose", mixed, perm=[0, 2, 1, 3])
        joined = self.add("Reshape", mixed, self.integers(0, 0, _WIDTH))
        added = self.add("Add", self.linear(joined, f"{name}.out_proj"), x)
        return self.norm(added, f"{name}_layer_norm")

    def feed_forward(self, name: str, x: str) -> str:
        wide = self.add("Relu", self.linear(x, f"{name}.fc1"))
        added = self.add("Add", self.linear(wide, f"{name}.fc2"), x)
        return self.norm(added, f"{name}.final_layer_norm")

    def linear(self, x: str, name: str, scale: float = 1) -> str:
        product = self.add("MatMul", x, self.floats(self.array(f"{name}.weight").T * scale))
        return self.add("Add", product, self.floats(self.array(f"{name}.bias") * scale))

    def norm(self, x: str, name: str) -> str:
        return self.add("LayerNormalization", x, *self._parameters(name), epsilon=_EPSILON)

    def _parameters(self, name: str) -> list[str]:
        return [self.floats(self.array(f"{name}.{part}")) for part in ("weight", "bias")]

    def _conv(self, x: str, name: str, norm: str, stride: int = 1) -> str:
        """Add a convolution, with the batch norm `norm` folded into it."""
        scale, bias, mean, variance = (
            self.array(f"{norm}.{part}")
            for part in ("weight", "bias", "running_mean", "running_var")
        )
        gain = scale / np.sqrt(variance + _EPSILON)
        kernel = self.array(f"{name}.weight") * gain[:, None, None, None]
        folded = self.floats(kernel), self.floats(bias - mean * gain)
        return self.add("Conv", x, *folded, strides=[stride] * 2, pads=[kernel.shape[2] // 2] * 4)


def convert(weights: Path) -> onnx.ModelProto:
    """Return the ONNX model, whose outputs have the layout `detr`."""
    net = _Detr(weights)
    features = net.backbone("images")
    memory = net.as_sequence(features)
    places = net.positions(features)
    for name in (f"model.encoder.layers.{number}" for number in range(_LAYERS)):
        memory = net.attend(f"{name}.self_attn", memory, places, memory, places)
        memory = net.feed_forward(name, memory)
    queries = net.floats(net.array("model.query_position_embeddings.weight")[None])
    batch = net.slice(net.add("Shape", "images"), 0, 0, 1)
    x = net.add("ConstantOfShape", net.add("Concat", batch, net.integers(_QUERIES, _WIDTH), axis=0))
    for name in (f"model.decoder.layers.{number}" for number in range(_LAYERS)):
        x = net.attend(f"{name}.self_attn", x, queries, x, queries)
        x = net.attend(f"{name}.encoder_attn", x, queries, memory, places)
        x = net.feed_forward(name, x)
    boxes = x = net.norm(x, "model.decoder.layernorm")
    for number, activation in enumerate(("Relu", "Relu", "Sigmoid")):
        boxes = net.add(activation, net.linear(boxes, f"bbox_predictor.layers.{number}"))
    net.nodes[-1].output[0] = "boxes"
    net.linear(x, "class_labels_classifier")
    net.nodes[-1].output[0] = "logits"
    return net.model(
        "detr",
        {"images": ["batch", 3, "height", "width"]},
        {"boxes": ["batch", _QUERIES, 4], "logits": ["batch", _QUERIES, _LOGITS]},
    )
