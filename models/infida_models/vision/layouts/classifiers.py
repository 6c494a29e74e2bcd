"""A classifier's one output: a value for each class, or one value for the second of two."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from infida_models.catalog import Output
from infida_models.vision.layouts.base import Candidates, Format, Layout, Raw, Shapes, TestRun
from infida_models.vision.layouts.boxes import are_scores, pairs
from infida_models.vision.preprocessing import Floats

_NORMALISING = {"Softmax", "Sigmoid", "HardSigmoid"}
_LINEAR = {"Gemm", "MatMul", "Add", "Conv", "LogSoftmax", "QGemm", "QLinearMatMul", "QLinearAdd"}


def softmax(logits: Floats) -> Floats:
    powers: Floats = np.exp(logits - logits.max(axis=-1, keepdims=True))
    powers /= powers.sum(axis=-1, keepdims=True)
    return powers


def sigmoid(logits: Floats) -> Floats:
    scores: Floats = (1 + np.tanh(logits / 2)) / 2
    return scores


def _gives_probabilities(test_run: TestRun) -> bool | None:
    """Return whether the output holds probabilities, or None if that cannot be told.

    The graph decides if it can. Otherwise the outputs for all the photos together decide.
    """
    rows = test_run.rows(0, test_run.raws[0][0].size)
    if not are_scores(rows):
        return False
    if test_run.last_operator in _NORMALISING | _LINEAR:
        return test_run.last_operator in _NORMALISING
    return True if rows.shape[1] == 1 or np.allclose(rows.sum(axis=1), 1, atol=0.02) else None


class Probabilities(Layout):
    usual_input = MappingProxyType({"resize": "crop", "filter": "bilinear"})

    def fits(self, shapes: Shapes, format: Format) -> bool:
        values = max(shapes[0], default=1)
        one_for_two_classes = values == 1 and format.classes == 2
        return np.prod(shapes[0]) == values and (format.classes == values or one_for_two_classes)

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        scores = self._scores(raw[0].ravel())
        if len(scores) < format.classes:
            scores = np.concatenate([1 - scores, scores])
        return pairs(np.empty((1, 0), np.float32), scores[None], min_score)

    def recognise(self, test_run: TestRun) -> Output | None:
        in_range = all(are_scores(raw[0]) for raw in test_run.raws)
        allowed = test_run.asked or _gives_probabilities(test_run) is not False
        return Output() if in_range and allowed else None

    def input_for(self, test_run: TestRun) -> Mapping[str, Any]:
        if not test_run.from_tensorflow:
            return self.usual_input
        # This is how Keras reads a folder of images. Its guide to two-class models also divides by
        # 255.
        keras = {"resize": "stretch", "filter": "bilinear", "channels": "rgb"}
        if test_run.raws[0][0].size == 1:
            keras["pixels"] = "0-1"
        return keras

    def _scores(self, values: Floats) -> Floats:
        return values


class Logits(Probabilities):
    def recognise(self, test_run: TestRun) -> Output | None:
        return Output() if test_run.asked or not _gives_probabilities(test_run) else None

    def _scores(self, values: Floats) -> Floats:
        return sigmoid(values) if len(values) == 1 else softmax(values)
