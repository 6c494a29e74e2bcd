"""This layout has two outputs: N×4 or N×1×4 corners, and N×C scores.

YOLOv4 from PyTorch, YOLO-NAS and SSD have it.
"""

from types import MappingProxyType

import numpy as np

from infida_models.catalog import NAMED_PIXELS, Output
from infida_models.vision.layouts.base import (
    BOXES,
    CORNERS,
    SCORES,
    Candidates,
    Format,
    Layout,
    Raw,
    Shapes,
    TestRun,
)
from infida_models.vision.layouts.boxes import are_corners, are_scores, pairs, units_of


class YoloV4(Layout):
    output_counts = (2,)
    columns = CORNERS
    units = "shares"
    usual_input = MappingProxyType({"resize": "stretch", "channels": "rgb", "pixels": "0-1"})
    output_words = (BOXES, SCORES)
    has_background = False

    def fits(self, shapes: Shapes, format: Format) -> bool:
        return len(shapes) == 2 and any(
            boxes[1:] in ((1, 4), (4,)) and scores == (boxes[0], format.classes)
            for boxes, scores in (shapes, shapes[::-1])
        )

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        # A catalog entry without `output.names` may have the scores first.
        swapped = raw[1].ndim == 3 or raw[1].shape[1] != format.classes
        boxes, scores = raw[::-1] if swapped else raw
        strong = scores.max(axis=1) >= min_score
        return pairs(boxes.reshape(-1, 4)[strong], scores[strong], min_score)

    def recognise(self, test_run: TestRun) -> Output | None:
        first, second = test_run.raws[0]
        if first.shape[-1] != 4 or second.shape[1:] != (test_run.format.classes,):
            return None
        boxes = test_run.rows(0, 4)
        scores = test_run.rows(1, test_run.format.classes)
        # After a softmax, one class must stand for "nothing here".
        softmax = test_run.format.classes > 1 and np.allclose(scores.sum(axis=1), 1, atol=0.02)
        if not (test_run.asked or softmax == self.has_background):
            return None
        if not (are_scores(scores) and are_corners(boxes)):
            return None
        # Models from TensorFlow put y first.
        columns = ("y1", "x1", "y2", "x2") if test_run.from_tensorflow else CORNERS
        return Output(columns=columns, units=units_of(boxes))


class Ssd(YoloV4):
    """The scores are a softmax whose first class is the background."""

    usual_input = MappingProxyType({**YoloV4.usual_input, **NAMED_PIXELS["-1-1"]})
    has_background = True
