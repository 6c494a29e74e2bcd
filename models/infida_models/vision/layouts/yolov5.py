"""YOLOv5 gives N×(5+C): centre and sides, objectness, then class scores.

YOLOv7 and Darknet's models have this layout too.
"""

from collections.abc import Mapping
from typing import Any

from infida_models.catalog import Output
from infida_models.vision.layouts.base import Candidates, Format, Layout, Raw, Shapes, Trial
from infida_models.vision.layouts.boxes import are_centres, are_scores, grid, pairs, units_of
from infida_models.vision.layouts.rt_detr import RT_DETR_ROWS


class YoloV5(Layout):
    has_one_input = True

    def fits(self, shapes: Shapes, format: Format) -> bool:
        return shapes[0][1:] == (5 + format.classes,)

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        rows = raw[0][raw[0][:, 4] >= min_score]
        return pairs(rows[:, :4], rows[:, 5:] * rows[:, 4:5], min_score)

    def recognise(self, trial: Trial) -> Output | None:
        rows = trial.rows(0, 5 + trial.format.classes)
        if are_scores(rows[:, 4:]) and are_centres(rows[:, :4], trial.format.size):
            return Output(units=units_of(rows[:, :4]))
        return None

    def is_certain(self, trial: Trial) -> bool:
        # Otherwise it may be a transposed YOLOv8 or an RT-DETR, with one class name missing.
        return not self._anchor_free(trial) and len(trial.raws[0][0]) != RT_DETR_ROWS

    def input_for(self, trial: Trial) -> Mapping[str, Any]:
        # An anchor-free model is YOLOv6, or YOLOX with its decoding built in. Those two take
        # different pixels, so none are assumed.
        return {"resize": "letterbox"} if self._anchor_free(trial) else self.usual_input

    def _anchor_free(self, trial: Trial) -> bool:
        return grid(trial.format.size, len(trial.raws[0][0])) is not None
