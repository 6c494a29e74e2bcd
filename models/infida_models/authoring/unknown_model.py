"""An ONNX file that is being imported: its metadata, and its outputs for a few photos."""

import ast
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx

from infida_base.errors import InputError
from infida_models.authoring import graph
from infida_models.authoring.scaling import shown_input
from infida_models.catalog import Input
from infida_models.labels import is_name, respelled
from infida_models.runtime.devices import CPU
from infida_models.runtime.inputs import ModelInput
from infida_models.runtime.sessions import explain, open_session
from infida_models.vision.framing import Size
from infida_models.vision.preprocessing import Floats, tensor_of

# Training leaves a first layer's results with a spread of about 1. Models for pixels from 0 to 255
# give 0.01 to 0.02 on pixels from 0 to 1, and the other models that we tried at least 0.14.
_LEAST_SPREAD = 0.04
_FROM_TENSORFLOW = ("tf2onnx", "keras2onnx")


@dataclass(frozen=True)
class Runs:
    outputs: list[dict[str, Floats]]
    """This holds each photo's outputs by name. They still have their batch axis."""
    scaling: Mapping[str, Any]
    """These keys of a variant's `input` follow from how the graph scales the image."""
    weights_suit_255: bool
    """This is true if the first layer's weights show that it takes pixels from 0 to 255."""


class UnknownModel:
    def __init__(self, model: onnx.ModelProto) -> None:
        """Load the model. This changes the graph of `model`, to expose values inside it."""
        self.last_operators = {
            output.name: graph.last_operator(model.graph, output.name)
            for output in model.graph.output
        }
        graph.drop_score_thresholds(model.graph)
        self._first_input = graph.expose_first_input(model.graph)
        self._first_layer = graph.expose_first_layer(model.graph)
        try:
            self._session = open_session(model.SerializeToString(), CPU)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            raise InputError(f"ONNX Runtime cannot load it: {explain(error)}") from error
        self.input = ModelInput.of(self._session.get_inputs())
        self.from_tensorflow = self.input.channels_last or model.producer_name in _FROM_TENSORFLOW
        types = {
            output.name: output.type
            for output in self._session.get_outputs()
            if output.type.startswith("tensor(") and "string" not in output.type
        }
        self._names = [*types]
        self.outputs = [name for name in types if name in self.last_operators]
        """These are the names of the model's own outputs that hold numbers."""
        self.whole_outputs = {name for name in self.outputs if "int" in types[name]}
        written: Mapping[str, str] = self._session.get_modelmeta().custom_metadata_map
        self.metadata = {key.lower(): value for key, value in written.items()}
        task = self.metadata.get("task", "detect")
        if task not in ("detect", "classify"):
            raise InputError(f"its task is '{task}'; only detection and classification are served")
        if self.input.depth not in (None, 1, 3):
            raise InputError(f"it takes {self.input.depth} channels; an image has 1 or 3")
        if not self.outputs:
            raise InputError("none of its outputs holds numbers; export it with scores as a tensor")

    def class_names(self) -> tuple[str, ...] | None:
        names = self._literal("names")
        if isinstance(names, dict):
            names = [names.get(n, names.get(str(n))) for n in range(len(names))]
        if not isinstance(names, list) or not names:
            return None
        texts = ["" if name is None else str(name).strip() for name in names]
        return respelled(texts) if all(map(is_name, texts)) else None

    def sizes(self, asked: list[Size]) -> list[Size]:
        width, height = self.input.width, self.input.height
        if width and height:
            if set(asked) - {(width, height)}:
                raise InputError(f"it takes only {width}x{height}; export it again for other sizes")
            return [(width, height)]
        if asked:
            return asked
        match self._literal("imgsz"):
            case [int(height), int(width)]:
                return [(width, height)]
        raise InputError("it takes images of any size; choose with --size, such as --size 640")

    def run(self, size: Size, photos: Sequence[bytes]) -> Runs:
        spec = Input(size=size, channels="grey" if self.input.depth == 1 else "rgb")
        tensors = [tensor_of(photo, spec) for photo in photos]
        whole_numbers = self.input.dtype == "uint8"
        scaling = self._scaling(tensors[0].shape, size)
        weights_suit_255 = False
        if self._first_layer and not (whole_numbers or scaling):
            first = self._run(tensors[0], size)[self._first_layer]
            spread = first.std(axis=(0, 2, 3)).mean() if first.ndim == 4 else 0
            weights_suit_255 = bool(0 < spread < _LEAST_SPREAD)
        white = 255 if whole_numbers or weights_suit_255 or scaling.get("pixels") == "0-255" else 1
        results = (self._run(tensor * white, size) for tensor in tensors)
        outputs = [{name: each[name] for name in self.outputs} for each in results]
        return Runs(outputs, scaling, weights_suit_255)

    def _scaling(self, shape: tuple[int, ...], size: Size) -> dict[str, Any]:
        name = self._first_input or ""

        def at_first_layer(colour: Floats) -> Floats:
            return self._run(np.broadcast_to(colour[:, None, None], shape), size)[name]

        if name in self._names:
            # Some detectors fail on an image in which they find nothing.
            with contextlib.suppress(InputError):
                return shown_input(at_first_layer, shape[0])
        return {}

    def _run(self, tensor: Floats, size: Size) -> dict[str, Floats]:
        try:
            inputs = self.input.inputs([tensor], self.input.batch or 1)
            outputs = zip(self._names, self._session.run(self._names, inputs), strict=True)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            raise InputError(f"it does not run at {size[0]}x{size[1]}: {explain(error)}") from error
        return {name: np.asarray(output, np.float32) for name, output in outputs}

    def _literal(self, key: str) -> object:
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return ast.literal_eval(self.metadata.get(key, ""))
        return None
