"""Writing Mish in three operators, for an accelerator.

A converted Darknet model has it in seven, which a CPU runs faster than Softplus. An accelerator
starts a kernel for each, and reads the whole tensor each time. Like `byte_input`, this changes a
scratch copy in its protobuf form, because the stored file is shared by nodes with other devices.
"""

from typing import IO, NamedTuple

import numpy as np

from infida_base.errors import InputError
from infida_models.runtime import onnx_fields as fields
from infida_models.runtime.protobuf import Field, encoded, tag, whole

_ONES = {np.float32(1).tobytes(), np.float16(1).tobytes()}


class _Node(NamedTuple):
    operator: str
    inputs: list[str]
    output: str
    field: Field


def shorten_mish(copy: IO[bytes]) -> None:
    """Rewrite each Mish in the file. Raise InputError if it has none in the long form."""
    graph = whole(copy).find(fields.MODEL_GRAPH)[0]
    nodes = [_read(field) for field in graph.find(fields.GRAPH_NODE)]
    ones = {
        _texts(tensor, fields.TENSOR_NAME)[0]
        for tensor in graph.find(fields.GRAPH_WEIGHTS)
        for data in tensor.find(fields.TENSOR_BYTES)
        if data.value <= 4 and data.read() in _ONES
    }
    added = b""
    for start in range(len(nodes) - 6):
        seven = nodes[start : start + 7]
        if _is_long_form(seven, ones):
            x = seven[0].inputs[0]
            result = seven[-1].output
            added += fields.node("Softplus", [x], f"{result}_softplus", {})
            added += fields.node("Tanh", [f"{result}_softplus"], f"{result}_tanh", {})
            added += fields.node("Mul", [x, f"{result}_tanh"], result, {})
            for node in seven:
                copy.seek(node.field.tag_at)
                copy.write(tag(fields.GRAPH_UNUSED))
    if not added:
        raise InputError("it has no Mish")
    copy.seek(0, 2)
    copy.write(encoded(fields.MODEL_GRAPH, added))


def _is_long_form(seven: list[_Node], ones: set[str]) -> bool:
    """Return whether these are the nodes that `darknet.layers` writes for Mish, in its order."""
    if [node.operator for node in seven] != ["Neg", "Sigmoid", "Mul", "Sub", "Add", "Div", "Mul"]:
        return False
    negated, root, square, difference, total, quotient, _ = (node.output for node in seven)
    x = seven[0].inputs[0]
    one = seven[3].inputs[0]
    return one in ones and [node.inputs for node in seven[1:]] == [
        [negated],
        [root, root],
        [one, square],
        [one, square],
        [difference, total],
        [x, quotient],
    ]


def _read(node: Field) -> _Node:
    operator, output = (_texts(node, n)[0] for n in (fields.NODE_OPERATOR, fields.NODE_OUTPUT))
    return _Node(operator, _texts(node, fields.NODE_INPUT), output, node)


def _texts(message: Field, number: int) -> list[str]:
    return [field.read().decode() for field in message.find(number)]
