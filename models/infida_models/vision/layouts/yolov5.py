"""YOLOv5 gives N×(5+C): centre and sides, objectness, then class scores.

YOLOv7 and Darknet's models have this layout too.
"""

from collections.abc import Mapping
from typing import Any

from infida_models.catalog import Output
from infida_models.vision.layouts.base import Candidates, Format, Layout, Raw, Shapes, TestRun
from infida_models.vision.layouts.boxes import are_centres, are_scores, grid, pairs, units_of
from infida_models.vision.layouts.rt_detr import RT_DETR_ROWS


class YoloV5(Layout):
    has_one_input = True

    def fits(self, shapes: Shapes, format: Format) -> bool:
        return shapes[0][1:] == (5 + format.classes,)

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        rows = raw[0][raw[0][:, 4] >= min_score]
        return pairs(rows[:, :4], rows[:, 5:] * rows[:, 4:5], min_score)

    def recognise(self, test_run: TestRun) -> Output | None:
        rows = test_run.rows(0, 5 + test_run.format.classes)
        if are_scores(rows[:, 4:]) and are_centres(rows[:, :4], test_run.format.size):
            return Output(units=units_of(rows[:, :4]))
        return None

    def is_certain(self, test_run: TestRun) -> bool:
        # Otherwise it may be a transposed YOLOv8 or an RT-DETR, with one class name missing.
        return not self._anchor_free(test_run) and len(test_run.raws[0][0]) != RT_DETR_ROWS

    def input_for(self, test_run: TestRun) -> Mapping[str, Any]:
        # An anchor-free model is YOLOv6, or YOLOX with its decoding built in. Those two take
        # different pixels, so none are assumed.
        return {"resize": "letterbox"} if self._anchor_free(test_run) else self.usual_input

    def _anchor_free(self, test_run: TestRun) -> bool:
        return grid(test_run.format.size, len(test_run.raws[0][0])) is not None
