"""DETR's layout has two outputs: N×4 centres and sides as shares, and N rows of logits.

It needs no NMS.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from infida_models.catalog import IMAGENET, Output
from infida_models.vision.layouts.base import (
    BOXES,
    SCORES,
    Candidates,
    Format,
    Layout,
    Raw,
    Shapes,
    TestRun,
)
from infida_models.vision.layouts.boxes import are_corners, are_scores, pairs
from infida_models.vision.layouts.classifiers import sigmoid, softmax
from infida_models.vision.preprocessing import Floats

_MANY_BOXES = 100


class Detr(Layout):
    """The scores are a softmax over C+1 logits, of which the last means "no object"."""

    output_counts = (2,)
    units = "shares"
    needs_nms = False
    usual_input = MappingProxyType({"resize": "stretch", "filter": "bilinear", **IMAGENET})
    has_one_input = True
    output_words = (BOXES, SCORES)
    extra_logits = 1

    def fits(self, shapes: Shapes, format: Format) -> bool:
        boxes = shapes[0]
        logits = shapes[-1]
        return boxes[1:] == (4,) and logits == (boxes[0], format.classes + self.extra_logits)

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        return pairs(raw[0], self._scores(raw[1]), min_score)

    def recognise(self, test_run: TestRun) -> Output | None:
        boxes = test_run.rows(0, 4)
        logits = test_run.rows(1, test_run.raws[0][1].shape[1])
        if are_scores(logits) or not are_scores(boxes / 1.5) or are_corners(boxes):
            return None
        # Most boxes hold no object, and a softmax has to say so with its last logit.
        last_wins = (logits.argmax(axis=1) == logits.shape[1] - 1) & (logits[:, -1] > 0)
        if not test_run.asked:
            looks_like_softmax = last_wins.mean() > 0.3
            expects_softmax = self.extra_logits == 1
            return Output() if looks_like_softmax == expects_softmax else None
        # A softmax over a sigmoid's logits, which are nearly all negative, fills every box.
        for_sigmoid = len(test_run.raws[0][1]) >= _MANY_BOXES and (logits < 0).mean() > 0.95
        return None if self.extra_logits and for_sigmoid and last_wins.mean() < 0.05 else Output()

    def _scores(self, logits: Floats) -> Floats:
        return softmax(logits)[:, :-1]


class DetrSigmoid(Detr):
    """The scores are a sigmoid on each of C logits.

    RF-DETR, Deformable DETR, and RT-DETR from Hugging Face have this layout.
    """

    # Some of these take ImageNet's mean and std, and some do not.
    usual_input = MappingProxyType({"resize": "stretch", "filter": "bilinear", "channels": "rgb"})
    has_one_input = False
    extra_logits = 0

    def input_for(self, test_run: TestRun) -> Mapping[str, Any]:
        is_rf_detr = test_run.names == ("dets", "labels")
        return Detr.usual_input if is_rf_detr else self.usual_input

    def _scores(self, logits: Floats) -> Floats:
        return sigmoid(logits)
