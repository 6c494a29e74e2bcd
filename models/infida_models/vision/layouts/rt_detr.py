"""Ultralytics' RT-DETR gives N×(4+C): centre and sides as shares, then class scores.

It needs no NMS.
"""

from types import MappingProxyType

from infida_models.catalog import Output
from infida_models.vision.layouts.base import Candidates, Format, Layout, Raw, Shapes, TestRun
from infida_models.vision.layouts.boxes import (
    are_corners,
    are_scores,
    are_whole,
    grid,
    pairs,
    units_of,
)

RT_DETR_ROWS = 300
_MAX_ROWS = 1000


class RtDetr(Layout):
    units = "shares"
    needs_nms = False
    usual_input = MappingProxyType({"resize": "stretch", "channels": "rgb", "pixels": "0-1"})
    has_one_input = True

    def fits(self, shapes: Shapes, format: Format) -> bool:
        return shapes[0][1:] == (4 + format.classes,)

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        return pairs(raw[0][:, :4], raw[0][:, 4:], min_score)

    def recognise(self, test_run: TestRun) -> Output | None:
        rows = test_run.rows(0, 4 + test_run.format.classes)
        count = len(test_run.raws[0][0])
        boxes = rows[:, :4]
        units = units_of(rows[:, :4])
        usual = (
            units == "shares" and count <= _MAX_ROWS and grid(test_run.format.size, count) is None
        )
        # With two classes, whole numbers in the last column are those of layout end-to-end.
        usual = usual and not (rows.shape[1] == 6 and are_whole(rows[:, 5]))
        centres = (boxes >= 0).all() and not are_corners(boxes)
        if (usual or test_run.asked) and centres and are_scores(rows[:, 4:]):
            return Output(units=units)
        return None
