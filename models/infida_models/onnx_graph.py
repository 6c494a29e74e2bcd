"""An ONNX graph under construction."""

from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike
from onnx import helper, numpy_helper

# These versions are fixed, so that the same weights give the same file with any release of onnx.
_OPSET = 17
_IR_VERSION = 8

Shapes = dict[str, list[str | int]]


class OnnxGraph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        """Append a node and return the name of its output."""
        name = f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))
        return name

    def floats(self, values: ArrayLike) -> str:
        return self._constant(np.asarray(values, np.float32))

    def integers(self, *values: int) -> str:
        return self._constant(np.array(values, np.int64))

    def slice(self, name: str, axis: int, start: int, stop: int) -> str:
        return self.add("Slice", name, *map(self.integers, (start, stop, axis)))

    def model(self, name: str, inputs: Shapes, outputs: Shapes) -> onnx.ModelProto:
        taken, given = (
            [helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, s) for n, s in each.items()]
            for each in (inputs, outputs)
        )
        return helper.make_model(
            helper.make_graph(self.nodes, name, taken, given, self.constants),
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="infida",
        )

    def _constant(self, values: np.ndarray[Any, Any]) -> str:
        self.constants.append(numpy_helper.from_array(values, f"constant_{len(self.constants)}"))
        return self.constants[-1].name
