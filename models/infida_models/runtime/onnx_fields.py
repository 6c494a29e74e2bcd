"""The numbers of fields and types in onnx.proto, and writing a node or a tensor with them."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from infida_models.runtime.protobuf import encoded

MODEL_GRAPH = 7
GRAPH_NODE = 1
GRAPH_WEIGHTS = 5
GRAPH_INPUT = 11
GRAPH_OUTPUT = 12
GRAPH_VALUE = 13
GRAPH_UNUSED = 9
"""This number is reserved, so a parser skips any field that has it."""

NODE_INPUT = 1
NODE_OUTPUT = 2
NODE_OPERATOR = 4
NODE_ATTRIBUTE = 5

TENSOR_SIDES = 1
TENSOR_TYPE = 2
TENSOR_NAME = 8
TENSOR_BYTES = 9

NAME = 1
VALUE_TYPE = 2
AS_TENSOR = 1
ELEMENTS = 1
SHAPE = 2
SIDE = 1
LENGTH = 1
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


def value(name: str, dtype: str, sides: Sequence[int | None]) -> bytes:
    """Return the declaration of an input or an output. A side of None has any length."""
    shape = encoded(SIDE, *(encoded(LENGTH, side) if side else b"" for side in sides))
    kind = encoded(AS_TENSOR, encoded(ELEMENTS, TYPES[dtype]) + encoded(SHAPE, shape))
    return encoded(NAME, name) + encoded(VALUE_TYPE, kind)


def tensor(array: NDArray[Any]) -> bytes:
    described = encoded(TENSOR_SIDES, *array.shape) + encoded(TENSOR_TYPE, TYPES[array.dtype.name])
    return described + encoded(TENSOR_BYTES, array.tobytes())
