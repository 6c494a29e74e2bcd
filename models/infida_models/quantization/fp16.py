"""A model's float16 form, for accelerators. Its inputs and outputs stay in float32."""

import warnings
from pathlib import Path

import onnx
from onnxruntime.transformers import float16
from onnxruntime.transformers.onnx_model import OnnxModel

from infida_models.quantization.int8 import decoding_nodes


def halve(model: onnx.ModelProto, target: Path) -> None:
    for number, node in enumerate(model.graph.node):
        node.name = f"{node.op_type}_{number}"
    with warnings.catch_warnings():
        # The converter warns about each tiny weight that it rounds.
        warnings.simplefilter("ignore")
        # Above 1,024, float16 has no fractions, so boxes are decoded in float32.
        halved = float16.convert_float_to_float16(
            model, keep_io_types=True, node_block_list=decoding_nodes(model.graph)
        )
    OnnxModel.graph_topological_sort(halved.graph)
    onnx.save(halved, target)
