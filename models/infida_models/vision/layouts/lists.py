"""Finished detections in separate outputs: boxes, scores, classes and perhaps their count.

RT-DETR, D-FINE and DEIM, TensorFlow's detectors and exports for TensorRT give these. MMDetection
gives two outputs, with the score as each box's fifth value.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from infida_models.catalog import Output
from infida_models.vision.layouts.base import (
    BOXES,
    CLASSES,
    CORNERS,
    SCORES,
    Candidates,
    Format,
    Layout,
    Raw,
    Shapes,
    TestRun,
)
from infida_models.vision.layouts.boxes import (
    are_corners,
    are_scores,
    are_whole,
    finished,
    units_of,
)
from infida_models.vision.preprocessing import Floats

_STRETCHED = {"resize": "stretch", "filter": "bilinear", "channels": "rgb", "pixels": "0-1"}


class Lists(Layout):
    output_counts = (4, 3, 2)
    columns = CORNERS
    needs_nms = False
    finished = True
    output_words = (BOXES, SCORES, CLASSES, "num|count|valid")

    def for_image(self, outputs: Raw, image: int) -> Raw:
        return super().for_image(outputs, image) if outputs[0].ndim == 3 else outputs

    def fits(self, shapes: Shapes, format: Format) -> bool:
        boxes, *rest = shapes
        if not rest or boxes[1:] != (5 if len(rest) == 1 else 4,):
            return False
        lists = all(shape in (boxes[:1], (boxes[0], 1)) for shape in rest[:2])
        return lists and all(np.prod(shape) == 1 for shape in rest[2:])

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        return finished(*_split(raw), min_score)

    def recognise(self, test_run: TestRun) -> Output | None:
        boxes, scores, numbers = map(np.concatenate, zip(*map(_split, test_run.raws), strict=True))
        counts = [raw[3] for raw in test_run.raws if len(raw) == 4]
        if not (are_scores(scores) and all(map(are_whole, [numbers, *counts]))):
            return None
        by_name = len(test_run.names) == 2 or (
            re.search(SCORES, test_run.names[1], re.I)
            and re.search(CLASSES, test_run.names[2], re.I)
        )
        if (are_whole(scores) and not by_name) or (len(boxes) and not are_corners(boxes)):
            return None
        # Models from TensorFlow put y first.
        y_first = test_run.from_tensorflow or "y1x1" in test_run.names[0]
        columns = ("y1", "x1", "y2", "x2") if y_first else CORNERS
        return Output(columns=columns, units=units_of(boxes))

    def input_for(self, test_run: TestRun) -> Mapping[str, Any]:
        if test_run.from_tensorflow:
            return {"resize": "stretch", "channels": "rgb"}
        # YOLO exports have a count. MMDetection's models each have their own mean and std.
        return {4: self.usual_input, 3: _STRETCHED, 2: {"resize": "pad"}}[len(test_run.names)]


def _split(raw: Raw) -> tuple[Floats, Floats, Floats]:
    if len(raw) == 2:
        return raw[0][:, :4], raw[0][:, 4], raw[1].ravel()
    # Rows beyond the count are padding, and may hold anything.
    count = max(0, int(np.nan_to_num(raw[3]).item())) if len(raw) == 4 else None
    return raw[0][:count], raw[1].ravel()[:count], raw[2].ravel()[:count]
