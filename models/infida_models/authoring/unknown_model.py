"""An ONNX file that is being imported: its metadata, and its outputs for a few photos."""

import ast
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import onnx

from infida_base.errors import InputError
from infida_models.authoring import graph
from infida_models.catalog import Input
from infida_models.labels import is_name, respelled
from infida_models.runtime.devices import CPU
from infida_models.runtime.inputs import ModelInput
from infida_models.runtime.sessions import explain, open_session
from infida_models.vision.decoding import Size
from infida_models.vision.preprocessing import Floats, tensor_of

# Training leaves a first layer's results with a spread of about 1. Models for pixels from 0 to 255
# give 0.01 to 0.02 on pixels from 0 to 1, and the other models that we tried at least 0.14.
_LEAST_SPREAD = 0.04


@dataclass(frozen=True)
class Runs:
    outputs: list[dict[str, Floats]]
    """For each photo, the outputs by name, with their batch axis."""
    wants_255: bool
    """Whether the model's first layer shows that it takes pixels from 0 to 255."""


class UnknownModel:
    def __init__(self, model: onnx.ModelProto) -> None:
        """This changes `model`."""
        self.last_operators = {
            output.name: graph.last_operator(model.graph, output.name)
            for output in model.graph.output
        }
        graph.drop_score_thresholds(model.graph)
        self._first_layer = graph.expose_first_layer(model.graph)
        try:
            self._session = open_session(model.SerializeToString(), CPU)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            raise InputError(f"ONNX Runtime cannot load it: {explain(error)}") from error
        self.input = ModelInput.of(self._session.get_inputs())
        self._names = [
            output.name
            for output in self._session.get_outputs()
            if output.type.startswith("tensor(") and "string" not in output.type
        ]
        written: Mapping[str, str] = self._session.get_modelmeta().custom_metadata_map
        self.metadata = {key.lower(): value for key, value in written.items()}
        if (task := self.metadata.get("task", "detect")) not in ("detect", "classify"):
            raise InputError(f"its task is '{task}'; only detection and classification are served")
        if self.input.depth not in (None, 1, 3):
            raise InputError(f"it takes {self.input.depth} channels; an image has 1 or 3")
        if self._names in ([], [self._first_layer]):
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
        wants_255 = self.input.dtype == "uint8"
        if not wants_255 and self._first_layer:
            first = self._run(tensors[0], size)[self._first_layer]
            wants_255 = first.ndim == 4 and 0 < first.std(axis=(0, 2, 3)).mean() < _LEAST_SPREAD
        outputs = [self._run(tensor * (255 if wants_255 else 1), size) for tensor in tensors]
        for each in outputs:
            each.pop(self._first_layer or "", None)
        return Runs(outputs, bool(wants_255))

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
