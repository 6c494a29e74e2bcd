"""An ONNX graph under construction, with the shape of each Darknet layer's output."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike
from onnx import helper, numpy_helper

from infida_models.darknet.cfg import Block
from infida_models.darknet.weights import Kernel


@dataclass(frozen=True)
class Tensor:
    name: str
    channels: int
    height: int
    width: int

    def __str__(self) -> str:
        return f"{self.width}×{self.height}×{self.channels}"


class Graph:
    def __init__(self, image: Tensor) -> None:
        self.image = image
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.kernels: list[Kernel] = []
        self.layers: list[Tensor | None] = []
        """None for a layer whose output no other layer may use."""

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

    def previous(self, block: Block) -> Tensor:
        if (tensor := self.layers[-1] if self.layers else self.image) is None:
            raise block.error("follows an output layer; put a [route] before it")
        return tensor

    def referred(self, block: Block, key: str) -> list[Tensor]:
        """The layers that `key` names, counted from the first or, if negative, back from here."""
        tensors, count = [], len(self.layers)
        for number in block.integers(key):
            if not -count <= number < count or (tensor := self.layers[number]) is None:
                raise block.error(f"{number} is not an earlier layer that has an output", key)
            tensors.append(tensor)
        return tensors

    def _constant(self, values: np.ndarray[Any, Any]) -> str:
        self.constants.append(numpy_helper.from_array(values, f"constant_{len(self.constants)}"))
        return self.constants[-1].name
