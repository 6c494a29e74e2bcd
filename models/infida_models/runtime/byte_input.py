"""Making a model take RGB bytes, so that its device does the scaling, channel order and layout.

The stored file stays as it is, since other nodes and releases share it. Parsing it would hold
Python's lock for as long as its weights take, and need the onnx package in every node. So a scratch
copy is changed in its protobuf form: the old input becomes an inner value, and the new nodes are
appended, which a parser merges in.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Input
from infida_models.runtime import onnx_fields as fields
from infida_models.runtime.darknet_grids import Grids, free_sides
from infida_models.runtime.inputs import BYTES_INPUT, Declared, ModelInput
from infida_models.runtime.mish import shorten_mish
from infida_models.runtime.protobuf import Field, encoded, tag, whole
from infida_models.vision.preprocessing import GREY

_TYPE_NAMES = {
    number: f"tensor({n.replace('float32', 'float')})" for n, number in fields.TYPES.items()
}


@contextmanager
def taking_bytes(
    path: Path, spec: Input, on_cpu: bool, short_mish: bool = False
) -> Iterator[tuple[Path, ModelInput, Grids]]:
    """Yield a copy of the model that takes bytes, and the input that the model had before.

    A shaped Darknet model also gets free sides, and then needs the inputs that the grids give.
    """
    with _scratch_copy(path) as copy:
        (graph,) = whole(copy).find(fields.MODEL_GRAPH)
        # Old exports list their weights as inputs too.
        weights = {
            name.read().decode() for name in graph.find(fields.GRAPH_WEIGHTS, fields.TENSOR_NAME)
        }
        listed = {field.tag_at: _declared(field) for field in graph.find(fields.GRAPH_INPUT)}
        declared = ModelInput.of([each for each in listed.values() if each.name not in weights])
        copy.seek(next(at for at, each in listed.items() if each.name == declared.name))
        copy.write(tag(fields.GRAPH_VALUE))
        grids = Grids()
        if spec.shaped and declared.width and declared.height:
            grids = free_sides(copy, (declared.width, declared.height))
            declared = replace(declared, width=None, height=None)
        copy.seek(0, 2)
        copy.write(
            encoded(fields.MODEL_GRAPH, _new_input(declared, spec) + _nodes(declared, spec, on_cpu))
        )
        if short_mish:
            shorten_mish(copy)
        copy.flush()
        yield Path(copy.name), declared, grids


def _scratch_copy(path: Path) -> IO[bytes]:
    """Return a copy that is deleted when it is closed."""
    try:
        return _copy_into(None, path)
    except OSError:
        # The folder for temporary files may be missing, or too small for a model.
        return _copy_into(path.parent, path)


def _copy_into(folder: Path | None, path: Path) -> IO[bytes]:
    with ExitStack() as on_failure:
        copy = on_failure.enter_context(
            tempfile.NamedTemporaryFile(prefix="infida-", suffix=".scratch", dir=folder)
        )
        shutil.copyfile(path, copy.name)
        on_failure.pop_all()
    return copy


def _declared(value: Field) -> Declared:
    (name,) = value.find(fields.NAME)
    (tensor,) = value.find(fields.VALUE_TYPE, fields.AS_TENSOR)
    shape = [
        sum(n.value for n in side.find(fields.LENGTH))
        for side in tensor.find(fields.SHAPE, fields.SIDE)
    ]
    kind = _TYPE_NAMES.get(tensor.find(fields.ELEMENTS)[0].value, "")
    # Some exporters write -1 for any length.
    return Declared(name.read().decode(), kind, [side if side < 2**63 else 0 for side in shape])


def _new_input(declared: ModelInput, spec: Input) -> bytes:
    width, height = (None, None) if spec.shaped or spec.resize == "fit" else spec.size
    value = fields.value(BYTES_INPUT, "uint8", (declared.batch, height, width, 3))
    return encoded(fields.GRAPH_INPUT, value)


def _nodes(declared: ModelInput, spec: Input, on_cpu: bool) -> bytes:
    steps: list[tuple[str, NDArray[Any] | None, dict[str, Any]]] = []

    def step(operator: str, operand: Any = None, **attributes: Any) -> None:
        steps.append((operator, None if operand is None else np.asarray(operand), attributes))

    # A CPU moves bytes faster than floats. Accelerators can do little with bytes but cast them.
    casts_first = not on_cpu or spec.channels == "grey"
    if casts_first:
        step("Cast", to=fields.TYPES["float32"])
    if spec.channels == "grey":
        step("MatMul", np.array(GREY, np.float32)[:, None])
    if not declared.channels_last:
        step("Transpose", perm=[0, 3, 1, 2])
    if spec.channels == "bgr":
        step("Gather", np.array([2, 1, 0], np.int64), axis=3 if declared.channels_last else 1)
    if not casts_first:
        step("Cast", to=fields.TYPES["float32"])
    if spec.pixels == "0-1":
        step("Mul", np.float32(1 / 255))
    for operator, values in (("Sub", spec.mean), ("Div", spec.std)):
        if values:
            each = np.array(values, np.float32)
            step(operator, each if declared.channels_last else each[:, None, None])
    if declared.dtype != "float32":
        step("Cast", to=fields.TYPES[declared.dtype])
    if not declared.has_batch_axis:
        # An array of indices would keep the axis.
        step("Gather", np.int64(0), axis=0)
    names = [BYTES_INPUT, *(f"{BYTES_INPUT}_{n}" for n in range(1, len(steps))), declared.name]
    nodes = b""
    for number, (operator, operand, attributes) in enumerate(steps):
        inputs = [names[number]]
        if operand is not None:
            inputs.append(f"{names[number]}_operand")
            nodes += fields.node("Constant", [], inputs[1], {"value": fields.tensor(operand)})
        nodes += fields.node(operator, inputs, names[number + 1], attributes)
    return nodes
