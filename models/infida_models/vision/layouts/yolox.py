"""YOLOX gives N×(5+C) like YOLOv5, but its boxes are not decoded.

The centres are offsets from a grid cell, and the sides are logarithms.
"""

from types import MappingProxyType

import numpy as np

from infida_models.catalog import Output
from infida_models.vision.layouts.base import Candidates, Format, Layout, Raw, Shapes, TestRun
from infida_models.vision.layouts.boxes import are_scores, grid, pairs


class YoloX(Layout):
    usual_input = MappingProxyType({"resize": "pad", "channels": "bgr", "pixels": "0-255"})

    def fits(self, shapes: Shapes, format: Format) -> bool:
        rows = shapes[0]
        return rows[1:] == (5 + format.classes,) and grid(format.size, rows[0]) is not None

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        all_cells = grid(format.size, len(raw[0]))
        assert all_cells is not None, "an engine checks the output's shape when it loads"
        strong = raw[0][:, 4] >= min_score
        rows = raw[0][strong]
        cells = all_cells[strong]
        boxes = np.hstack([rows[:, :2] + cells[:, :2], np.exp(rows[:, 2:4])]) * cells[:, 2:]
        return pairs(boxes, rows[:, 5:] * rows[:, 4:5], min_score)

    def recognise(self, test_run: TestRun) -> Output | None:
        rows = test_run.rows(0, 5 + test_run.format.classes)
        # The values are small, but unlike shares some are negative or well above 1.
        small = float(np.median(abs(rows[:, :4]))) < 4
        like_shares = are_scores(rows[:, 2:4] / np.float32(2))
        return Output() if small and not like_shares and are_scores(rows[:, 4:]) else None
