"""YOLOv8 gives (4+C)×N: centre and sides, then class scores.

YOLOv9 and YOLO11 have this layout too. Some exports transpose it.
"""

import numpy as np

from infida_models.catalog import Output
from infida_models.vision.layouts.base import Candidates, Format, Layout, Raw, Shapes, TestRun
from infida_models.vision.layouts.boxes import are_centres, are_scores, grid, pairs, units_of
from infida_models.vision.preprocessing import Floats


class YoloV8(Layout):
    has_one_input = True

    def fits(self, shapes: Shapes, format: Format) -> bool:
        return len(shapes[0]) == 2 and 4 + format.classes in shapes[0]

    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        columns = _as_columns(raw, format)
        rows = columns[:, columns[4:].max(axis=0) >= min_score].T
        return pairs(rows[:, :4], rows[:, 4:], min_score)

    def recognise(self, test_run: TestRun) -> Output | None:
        format = test_run.format
        if not (
            test_run.asked
            or self.is_certain(test_run)
            or grid(format.size, len(test_run.raws[0][0])) is not None
        ):
            # More likely this is RT-DETR, or YOLOv5 with one class name too many.
            return None
        rows = np.concatenate([_as_columns(raw, format).T for raw in test_run.raws])
        if are_scores(rows[:, 4:]) and are_centres(rows[:, :4], format.size):
            return Output(units=units_of(rows[:, :4]))
        return None

    def is_certain(self, test_run: TestRun) -> bool:
        # Transposed, it looks like an anchor-free YOLOv5 with one class fewer.
        return len(test_run.raws[0][0]) == 4 + test_run.format.classes


def _as_columns(raw: Raw, format: Format) -> Floats:
    return raw[0] if len(raw[0]) == 4 + format.classes else raw[0].T
