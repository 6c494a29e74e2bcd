"""The form in which an ONNX model wants its images, as the model itself declares it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from infida_base.errors import InputError
from infida_models.vision.decoding import Pixels
from infida_models.vision.preprocessing import Floats

BYTES_INPUT = "infida_pixels"
_TYPES = {"tensor(float)": "float32", "tensor(float16)": "float16", "tensor(uint8)": "uint8"}
_OTHER_TYPES = _TYPES | {"tensor(int64)": "int64", "tensor(int32)": "int32", "tensor(bool)": "bool"}


class Declared(NamedTuple):
    """This is one input of a model, as ONNX Runtime describes it."""

    name: str
    type: str
    shape: Sequence[int | str | None]


def _other_input(name: str, width: int, height: int) -> ArrayLike | None:
    """Return one image's value for an extra input, or None if we do not know that input.

    The model is told that the photo is as large as its input, so its boxes are in input pixels.
    """
    if "mask" in name:
        return np.ones((height, width))
    if "scale" in name:
        return 1, 1
    if "shape" in name or name.endswith("hw"):
        return height, width
    return (width, height) if "size" in name or name.endswith("wh") else None


@dataclass(frozen=True)
class ModelInput:
    """This describes a model's inputs. A dimension is None if the model takes any length there."""

    name: str
    dtype: str
    channels_last: bool
    batch: int | None
    depth: int | None
    width: int | None
    height: int | None
    others: tuple[Declared, ...]
    has_batch_axis: bool = True
    """torchvision's detectors take one image without that axis."""

    @classmethod
    def of(cls, inputs: Sequence[Declared]) -> "ModelInput":
        image = next(
            (each for each in inputs if len(each.shape) == 4 and each.type in _TYPES), None
        )
        if image is None and len(inputs) == 1 and inputs[0].type in _TYPES:
            name, kind, shape = inputs[0].name, inputs[0].type, inputs[0].shape
            if len(shape) == 3 and 3 in (shape[0], shape[2]):
                return replace(cls.of([Declared(name, kind, (1, *shape))]), has_batch_axis=False)
        rest_known = all(
            each.type in _OTHER_TYPES and _other_input(each.name.lower(), 1, 1) is not None
            for each in inputs
            if each is not image
        )
        if image is None or not rest_known:
            found = ", ".join(f"{each.name} {each.type} {each.shape}" for each in inputs)
            raise InputError(
                f"the model takes {found or 'no input'}; export it with a batch of images in "
                "float32, float16 or uint8 as its input, and at most the images' size beside it"
            )
        others = tuple(Declared(e.name, e.type, _fixed(e.shape)) for e in inputs if e is not image)
        batch, *rest = _fixed(image.shape)
        channels_last = rest[2] in (1, 3) and rest[0] not in (1, 3)
        depth, height, width = (rest[2], *rest[:2]) if channels_last else rest
        return cls(
            image.name, _TYPES[image.type], channels_last, batch, depth, width, height, others
        )

    def inputs(self, tensors: Sequence[Floats], batch: int) -> dict[str, NDArray[Any]]:
        """Return the model's inputs for `tensors`, padded to `batch` images."""
        images = _stacked(tensors, batch)
        others = self._other_inputs(images.shape[3], images.shape[2], batch)
        if self.channels_last:
            images = images.transpose(0, 2, 3, 1)
        if not self.has_batch_axis:
            images = images[0]
        return {self.name: np.ascontiguousarray(images, self.dtype)} | others

    def byte_inputs(self, pixels: Sequence[Pixels], batch: int) -> dict[str, NDArray[Any]]:
        """Return the inputs, padded to `batch` images, for a model that `byte_input` changed."""
        height, width, _ = pixels[0].shape
        return {BYTES_INPUT: _stacked(pixels, batch)} | self._other_inputs(width, height, batch)

    def _other_inputs(self, width: int, height: int, batch: int) -> dict[str, NDArray[Any]]:
        inputs = {}
        for name, kind, shape in self.others:
            value = np.array(_other_input(name.lower(), width, height), _OTHER_TYPES[kind])
            # Some exports of DETR fix the size of the mask, which the model scales anyway.
            sides = [n for n in shape[1:] if isinstance(n, int)]
            if len(sides) == 2 and "mask" in name.lower():
                value = np.ones(sides, value.dtype)
            inputs[name] = np.stack([value] * batch) if len(shape) > 1 else value
        return inputs


def _fixed(shape: Sequence[int | str | None]) -> tuple[int | None, ...]:
    return tuple(n if isinstance(n, int) and n > 0 else None for n in shape)


def _stacked(images: Sequence[NDArray[Any]], batch: int) -> NDArray[Any]:
    if batch == 1:
        return images[0][None]
    padding = [images[0]] * (batch - len(images))
    return np.stack([*images, *padding])
