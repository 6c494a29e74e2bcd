"""Making a model take RGB bytes, so that its device does the scaling, channel order and layout.

The stored file stays as it is, since other nodes and releases share it. Parsing it would hold
Python's lock for as long as its weights take, and need the onnx package in every node. So a scratch
copy is changed in its protobuf form: the old input becomes an inner value, and the new nodes are
appended, which a parser merges in.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Input
from infida_models.runtime.inputs import BYTES_INPUT, Declared, ModelInput
from infida_models.runtime.protobuf import Field, encoded, tag, whole
from infida_models.vision.preprocessing import GREY

# The numbers of fields and types in onnx.proto.
_MODEL_GRAPH = 7
_GRAPH_NODE, _GRAPH_WEIGHTS, _GRAPH_INPUT, _GRAPH_VALUE = 1, 5, 11, 13
_NODE_INPUT, _NODE_OUTPUT, _NODE_OPERATOR, _NODE_ATTRIBUTE = 1, 2, 4, 5
_TENSOR_SIDES, _TENSOR_TYPE, _TENSOR_NAME, _TENSOR_BYTES = 1, 2, 8, 9
_NAME, _VALUE_TYPE, _AS_TENSOR, _ELEMENTS, _SHAPE, _SIDE, _LENGTH = 1, 2, 1, 1, 2, 1, 1
_ATTRIBUTE_KIND = 20
# For each Python type, the attribute's kind and the field for its value.
_ATTRIBUTES = {int: (2, 3), bytes: (4, 5), list: (7, 8)}
_TYPES = {"float32": 1, "uint8": 2, "int32": 6, "int64": 7, "bool": 9, "float16": 10}
_TYPE_NAMES = {number: f"tensor({n.replace('float32', 'float')})" for n, number in _TYPES.items()}


@contextmanager
def taking_bytes(path: Path, spec: Input, on_cpu: bool) -> Iterator[tuple[Path, ModelInput]]:
    """A changed copy of the model, and the input that the model had before."""
    with tempfile.NamedTemporaryFile(prefix="infida-", suffix=".onnx") as copy:
        shutil.copyfile(path, copy.name)
        (graph,) = whole(copy).find(_MODEL_GRAPH)
        # Old exports list their weights as inputs too.
        weights = {name.read().decode() for name in graph.find(_GRAPH_WEIGHTS, _TENSOR_NAME)}
        listed = {field.tag_at: _declared(field) for field in graph.find(_GRAPH_INPUT)}
        declared = ModelInput.of([each for each in listed.values() if each.name not in weights])
        copy.seek(next(at for at, each in listed.items() if each.name == declared.name))
        copy.write(tag(_GRAPH_VALUE))
        copy.seek(0, 2)
        copy.write(
            encoded(_MODEL_GRAPH, _new_input(declared, spec) + _nodes(declared, spec, on_cpu))
        )
        copy.flush()
        yield Path(copy.name), declared


def _declared(value: Field) -> Declared:
    (name,), (tensor,) = value.find(_NAME), value.find(_VALUE_TYPE, _AS_TENSOR)
    shape = [sum(n.value for n in side.find(_LENGTH)) for side in tensor.find(_SHAPE, _SIDE)]
    kind = _TYPE_NAMES.get(tensor.find(_ELEMENTS)[0].value, "")
    # Some exporters write -1 for any length.
    return Declared(name.read().decode(), kind, [side * (side < 2**63) for side in shape])


def _new_input(declared: ModelInput, spec: Input) -> bytes:
    width, height = (None, None) if spec.resize == "fit" else spec.size
    sides = (encoded(_LENGTH, n) if n else b"" for n in (declared.batch, height, width, 3))
    tensor = encoded(_ELEMENTS, _TYPES["uint8"]) + encoded(_SHAPE, encoded(_SIDE, *sides))
    value = encoded(_NAME, BYTES_INPUT) + encoded(_VALUE_TYPE, encoded(_AS_TENSOR, tensor))
    return encoded(_GRAPH_INPUT, value)


def _nodes(declared: ModelInput, spec: Input, on_cpu: bool) -> bytes:
    steps: list[tuple[str, NDArray[Any] | None, dict[str, Any]]] = []

    def step(operator: str, operand: Any = None, **attributes: Any) -> None:
        steps.append((operator, None if operand is None else np.asarray(operand), attributes))

    # A CPU moves bytes faster than floats. Accelerators can do little with bytes but cast them.
    casts_first = not on_cpu or spec.channels == "grey"
    if casts_first:
        step("Cast", to=_TYPES["float32"])
    if spec.channels == "grey":
        step("MatMul", np.array(GREY, np.float32)[:, None])
    if not declared.channels_last:
        step("Transpose", perm=[0, 3, 1, 2])
    if spec.channels == "bgr":
        step("Gather", np.array([2, 1, 0], np.int64), axis=3 if declared.channels_last else 1)
    if not casts_first:
        step("Cast", to=_TYPES["float32"])
    if spec.pixels == "0-1":
        step("Mul", np.float32(1 / 255))
    for operator, values in (("Sub", spec.mean), ("Div", spec.std)):
        if values:
            each = np.array(values, np.float32)
            step(operator, each if declared.channels_last else each[:, None, None])
    if declared.dtype != "float32":
        step("Cast", to=_TYPES[declared.dtype])
    names = [BYTES_INPUT, *(f"{BYTES_INPUT}_{n}" for n in range(1, len(steps))), declared.name]
    nodes = b""
    for number, (operator, operand, attributes) in enumerate(steps):
        inputs = [names[number]]
        if operand is not None:
            inputs.append(f"{names[number]}_operand")
            nodes += _node("Constant", [], inputs[1], {"value": _tensor(operand)})
        nodes += _node(operator, inputs, names[number + 1], attributes)
    return nodes


def _node(operator: str, inputs: list[str], output: str, attributes: dict[str, Any]) -> bytes:
    node = encoded(_NODE_INPUT, *inputs) + encoded(_NODE_OUTPUT, output)
    for name, value in attributes.items():
        kind, field = _ATTRIBUTES[type(value)]
        content = encoded(field, *(value if isinstance(value, list) else [value]))
        node += encoded(
            _NODE_ATTRIBUTE, encoded(_NAME, name) + content + encoded(_ATTRIBUTE_KIND, kind)
        )
    return encoded(_GRAPH_NODE, node + encoded(_NODE_OPERATOR, operator))


def _tensor(array: NDArray[Any]) -> bytes:
    described = encoded(_TENSOR_SIDES, *array.shape) + encoded(
        _TENSOR_TYPE, _TYPES[array.dtype.name]
    )
    return described + encoded(_TENSOR_BYTES, array.tobytes())
