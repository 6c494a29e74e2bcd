"""This layout has one row for each detection, with its class number.

The shape is N×6, or N×7 if each row also has the number of its image.
"""

import re
from collections.abc import Mapping
from typing import Any

from infida_models.catalog import IMAGENET, Output
from infida_models.vision.layouts.base import (
    CENTRES,
    CORNERS,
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
    box_columns,
    finished,
    units_of,
)
from infida_models.vision.layouts.rt_detr import RtDetr
from infida_models.vision.preprocessing import Floats

_PADDLE = ("class", "score", *CORNERS)
_YOLO_NAS = ("image", *CORNERS, "score", "class")
EFFICIENTDET = ("image", "y1", "x1", "y2", "x2", "score", "class")
_KNOWN_ORDERS = (
    (*CORNERS, "score", "class"),  # YOLOv10, and Ultralytics with nms=True
    (*CENTRES, "score", "class"),  # Ultralytics' RT-DETR
    _PADDLE,
    ("image", *CORNERS, "class", "score"),  # YOLOv7
    _YOLO_NAS,
    ("image", "class", "score", *CORNERS),  # Caffe and OpenVINO
)
_INPUTS: dict[tuple[str, ...], Mapping[str, Any]] = {
    # PicoDet and PP-YOLO take this input. PP-YOLOE+ and Paddle's RT-DETR take plain 0 to 1.
    _PADDLE: {"resize": "stretch", **IMAGENET},
    EFFICIENTDET: {"resize": "pad", "channels": "rgb", "pixels": "0-255"},
}
# Some exports spell out the columns, as in batchno_classid_score_x1y1x2y2.
_IN_NAME = re.compile(r"batch|class|score|[xy][12]")


class EndToEnd(Layout):
    columns = _KNOWN_ORDERS[0]
    needs_nms = False
    finished = True

    def for_image(self, outputs: Raw, image: int) -> Raw:
        rows = outputs[0][image] if outputs[0].ndim == 3 else outputs[0]
        rows = rows.reshape(-1, outputs[0].shape[-1])
        # Without a batch axis, the first of seven columns says which image a row is for.
        if outputs[0].ndim != 3 and rows.shape[1] == 7:
            rows = rows[rows[:, 0] == image]
        return [rows]

    def fits(self, shapes: Shapes, format: Format) -> bool:
        return shapes[0][1:] == (len(format.columns),)

    def fits_any(self, shapes: Shapes, format: Format) -> bool:
        return shapes[0][1:] in ((6,), (7,))

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        return finished(*_split(raw[0], format.columns), min_score)

    def recognise(self, test_run: TestRun) -> Output | None:
        rows = test_run.rows(0, test_run.raws[0][0].shape[1])
        rows = rows[rows[:, 1:].any(axis=1)]
        named = tuple(
            word.replace("batch", "image") for word in _IN_NAME.findall(test_run.names[0])
        )
        orders = [order for order in _KNOWN_ORDERS if len(order) == rows.shape[1]]
        if test_run.from_tensorflow:
            # No value shows which axis comes first.
            orders = [EFFICIENTDET if order == _YOLO_NAS else order for order in orders]
        if sorted(named) == sorted(orders[0]):
            orders = [named]
        elif not len(rows):
            # It found nothing, so its values cannot show the order.
            return Output(columns=orders[0]) if test_run.asked and rows.shape[1] == 6 else None
        for order in orders:
            boxes, scores, numbers = _split(rows, order)
            is_box = not len(rows) or are_corners(boxes) == ("x1" in order)
            is_image = "image" not in order or are_whole(rows[:, order.index("image")])
            # A column of zeros would pass for the scores and for the classes.
            swapped = len(order) == 7 and not scores.any() and numbers.any() and are_scores(numbers)
            if is_box and is_image and are_scores(scores) and are_whole(numbers) and not swapped:
                return Output(columns=order, units=units_of(boxes))
        return None

    def input_for(self, test_run: TestRun) -> Mapping[str, Any]:
        found = self.recognise(test_run)
        columns = found.columns if found else ()
        return RtDetr.usual_input if "cx" in columns else _INPUTS.get(columns, self.usual_input)


def _split(rows: Floats, columns: tuple[str, ...]) -> tuple[Floats, Floats, Floats]:
    boxes = rows[:, [columns.index(name) for name in box_columns(columns)]]
    return boxes, rows[:, columns.index("score")], rows[:, columns.index("class")]
