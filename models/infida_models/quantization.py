"""Static INT8 quantization that is right, and fast, on every x86 and Arm processor."""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import onnx
from onnxruntime import quantization

from infida_models.devices import Device
from infida_models.feeding import Feed
from infida_models.preprocessing import Floats
from infida_models.sessions import open_session

_WEIGHTED = ("Conv", "Gemm", "MatMul")


class _Samples(quantization.CalibrationDataReader):  # type: ignore[misc]
    def __init__(self, inputs: Iterator[dict[str, Any]]) -> None:
        self._inputs = inputs

    def get_next(self) -> dict[str, Any] | None:
        return next(self._inputs, None)


def quantize(model: onnx.ModelProto, samples: Iterable[Floats], target: Path) -> None:
    feed = Feed.of(open_session(model.SerializeToString(), Device("cpu", 1, "")))
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "float.onnx"
        onnx.save(model, source)
        quantization.quantize_static(
            source,
            target,
            _Samples(feed.inputs([sample], feed.batch or 1) for sample in samples),
            quant_format=quantization.QuantFormat.QDQ,
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            per_channel=True,
            # Without VNNI, x86 adds pairs of products in 16 bits, which 8-bit weights overflow.
            reduce_range=True,
            nodes_to_exclude=_decoding_nodes(model.graph),
        )


def _decoding_nodes(graph: onnx.GraphProto) -> list[str]:
    """The nodes after the last weights. They mix pixels and scores, which no one scale suits."""
    feeds_weights: set[str] = set()
    names = []
    for node in reversed(graph.node):
        if node.op_type in _WEIGHTED or feeds_weights.intersection(node.output):
            feeds_weights.update(node.input)
        else:
            names.append(node.name)
    return names
