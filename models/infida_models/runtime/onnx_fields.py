"""The numbers of fields and types in onnx.proto, and writing a node or a tensor with them."""

from typing import Any

from numpy.typing import NDArray

from infida_models.runtime.protobuf import encoded

MODEL_GRAPH = 7
GRAPH_NODE, GRAPH_WEIGHTS, GRAPH_INPUT, GRAPH_VALUE = 1, 5, 11, 13
GRAPH_UNUSED = 9
"""This number is reserved, so a parser skips any field that has it."""
NODE_INPUT, NODE_OUTPUT, NODE_OPERATOR, NODE_ATTRIBUTE = 1, 2, 4, 5
TENSOR_SIDES, TENSOR_TYPE, TENSOR_NAME, TENSOR_BYTES = 1, 2, 8, 9
NAME, VALUE_TYPE, AS_TENSOR, ELEMENTS, SHAPE, SIDE, LENGTH = 1, 2, 1, 1, 2, 1, 1
_ATTRIBUTE_KIND = 20
# Each Python type is listed with the attribute's kind and the field for its value.
_ATTRIBUTES = {int: (2, 3), bytes: (4, 5), list: (7, 8)}
TYPES = {"float32": 1, "uint8": 2, "int32": 6, "int64": 7, "bool": 9, "float16": 10}


def node(operator: str, inputs: list[str], output: str, attributes: dict[str, Any]) -> bytes:
    written = encoded(NODE_INPUT, *inputs) + encoded(NODE_OUTPUT, output)
    for name, value in attributes.items():
        kind, field = _ATTRIBUTES[type(value)]
        content = encoded(field, *(value if isinstance(value, list) else [value]))
        written += encoded(
            NODE_ATTRIBUTE, encoded(NAME, name) + content + encoded(_ATTRIBUTE_KIND, kind)
        )
    return encoded(GRAPH_NODE, written + encoded(NODE_OPERATOR, operator))


def tensor(array: NDArray[Any]) -> bytes:
    described = encoded(TENSOR_SIDES, *array.shape) + encoded(TENSOR_TYPE, TYPES[array.dtype.name])
    return described + encoded(TENSOR_BYTES, array.tobytes())
