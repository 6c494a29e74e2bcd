"""The form in which an ONNX model wants its images, as the model itself declares it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from infida_base.errors import InputError
from infida_models.runtime.sessions import Session
from infida_models.vision.preprocessing import Floats

_TYPES = {"tensor(float)": "float32", "tensor(float16)": "float16", "tensor(uint8)": "uint8"}


@dataclass(frozen=True)
class ModelInput:
    """Dimensions are None where the model takes any."""

    name: str
    dtype: str
    channels_last: bool
    batch: int | None
    depth: int | None
    width: int | None
    height: int | None

    @classmethod
    def of(cls, session: Session) -> "ModelInput":
        inputs = session.get_inputs()
        if len(inputs) != 1 or len(inputs[0].shape) != 4 or inputs[0].type not in _TYPES:
            found = ", ".join(f"{each.name} {each.type} {each.shape}" for each in inputs)
            raise InputError(
                f"the model takes {found or 'no input'}; export it with one input, "
                "a batch of images in float32, float16 or uint8"
            )
        (image,) = inputs
        batch, *rest = (n if isinstance(n, int) and n > 0 else None for n in image.shape)
        channels_last = rest[2] in (1, 3) and rest[0] not in (1, 3)
        depth, height, width = (rest[2], *rest[:2]) if channels_last else rest
        return cls(image.name, _TYPES[image.type], channels_last, batch, depth, width, height)

    def inputs(self, tensors: Sequence[Floats], batch: int) -> dict[str, NDArray[Any]]:
        """The model's input for `tensors`, padded to `batch` images."""
        padded = [*tensors, *[tensors[0]] * (batch - len(tensors))]
        images = np.stack(padded) if batch > 1 else tensors[0][None]
        if self.channels_last:
            images = images.transpose(0, 2, 3, 1)
        return {self.name: np.ascontiguousarray(images, self.dtype)}
