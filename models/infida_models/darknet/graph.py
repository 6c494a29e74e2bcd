"""An ONNX graph under construction, with the shape of each Darknet layer's output."""

from dataclasses import dataclass

from infida_models.darknet.cfg import Block
from infida_models.darknet.weights import Kernel
from infida_models.onnx_graph import OnnxGraph


@dataclass(frozen=True)
class Tensor:
    name: str
    channels: int
    height: int
    width: int

    def __str__(self) -> str:
        return f"{self.width}×{self.height}×{self.channels}"


class Graph(OnnxGraph):
    def __init__(self, image: Tensor) -> None:
        super().__init__()
        self.image = image
        self.kernels: list[Kernel] = []
        self.layers: list[Tensor | None] = []
        """None for a layer whose output no other layer may use."""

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
