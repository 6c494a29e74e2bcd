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
        """This holds each layer's output, or None if no other layer may use that output."""

    def previous(self, block: Block) -> Tensor:
        tensor = self.layers[-1] if self.layers else self.image
        if tensor is None:
            raise block.error("follows an output layer; put a [route] before it")
        return tensor

    def referred(self, block: Block, key: str) -> list[Tensor]:
        """Return the outputs of the layers that `key` lists.

        A negative number counts back from this layer, and any other from the first layer.
        """
        tensors = []
        count = len(self.layers)
        for number in block.integers(key):
            tensor = self.layers[number] if -count <= number < count else None
            if tensor is None:
                raise block.error(f"{number} is not an earlier layer that has an output", key)
            tensors.append(tensor)
        return tensors
