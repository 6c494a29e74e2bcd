"""Static INT8 quantization with settings that are right with and without VNNI instructions."""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import onnx
from onnx import version_converter
from onnxruntime import quantization

from infida_models.runtime.devices import CPU
from infida_models.runtime.inputs import ModelInput
from infida_models.runtime.sessions import open_session
from infida_models.vision.preprocessing import Floats

_WEIGHTED = ("Conv", "Gemm", "MatMul")
_PER_CHANNEL_OPSET = 13
_PER_CHANNEL_IR_VERSION = 7


class _Samples(quantization.CalibrationDataReader):  # type: ignore[misc]
    def __init__(self, inputs: Iterator[dict[str, Any]]) -> None:
        self._inputs = inputs

    def get_next(self) -> dict[str, Any] | None:
        return next(self._inputs, None)


def quantize(
    model: onnx.ModelProto, samples: Iterable[Floats], target: Path, float_layers: int = 0
) -> None:
    """Write `model` in INT8, calibrated on `samples`. The first `float_layers` stay float."""
    with tempfile.TemporaryDirectory() as folder, _quiet():
        source = Path(folder) / "float.onnx"
        # Loading folds batch norms and constants, which would otherwise stay in float.
        session = open_session(_modern(model).SerializeToString(), CPU, save_to=source)
        feed = ModelInput.of(session.get_inputs())
        del session
        model = onnx.load(source)
        for number, node in enumerate(model.graph.node):
            node.name = f"{node.op_type}_{number}"
        quantization.quantize_static(
            model,
            target,
            _Samples(feed.inputs([sample], feed.batch or 1) for sample in samples),
            quant_format=quantization.QuantFormat.QDQ,
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            per_channel=True,
            # Without VNNI, x86 adds pairs of products in 16 bits, which 8-bit weights overflow.
            reduce_range=True,
            nodes_to_exclude=_first_nodes(model.graph, float_layers) + decoding_nodes(model.graph),
            # Average the images' extremes, or one outlier would cost all values precision.
            extra_options={"CalibMovingAverage": True},
        )


def _modern(model: onnx.ModelProto) -> onnx.ModelProto:
    opset = max(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))
    if opset < _PER_CHANNEL_OPSET:
        model = version_converter.convert_version(model, _PER_CHANNEL_OPSET)
    # Old exports list their weights as inputs, which keeps them from counting as constants.
    weights = {tensor.name for tensor in model.graph.initializer}
    for listed in [entry for entry in model.graph.input if entry.name in weights]:
        model.graph.input.remove(listed)
    model.ir_version = max(model.ir_version, _PER_CHANNEL_IR_VERSION)
    return model


def _first_nodes(graph: onnx.GraphProto, layers: int) -> list[str]:
    starts = [place for place, node in enumerate(graph.node) if node.op_type in _WEIGHTED]
    return [node.name for node in graph.node[: max(starts[: layers + 1])]] if layers else []


def decoding_nodes(graph: onnx.GraphProto) -> list[str]:
    """Return the nodes after the last weights.

    They mix pixels and scores, so they stay in float.
    """
    feeds_weights: set[str] = set()
    names = []
    for node in reversed(graph.node):
        if node.op_type in _WEIGHTED or feeds_weights.intersection(node.output):
            feeds_weights.update(node.input)
        else:
            names.append(node.name)
    return names


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the quantizer's advice on the root logger. This module takes those steps already."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
