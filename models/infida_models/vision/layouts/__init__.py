"""How each kind of model lays out its output. Each layout has a module of its own.

To add a layout, subclass `Layout` in a new module, list it here, and add its name to
`catalog.LayoutName`. Importing, serving and measuring then all know it.
"""

from infida_models.catalog import LayoutName
from infida_models.vision.layouts.base import Layout
from infida_models.vision.layouts.classifiers import Logits, Probabilities
from infida_models.vision.layouts.detr import Detr, DetrSigmoid
from infida_models.vision.layouts.end_to_end import EndToEnd
from infida_models.vision.layouts.lists import Lists
from infida_models.vision.layouts.rt_detr import RtDetr
from infida_models.vision.layouts.yolov4 import Ssd, YoloV4
from infida_models.vision.layouts.yolov5 import YoloV5
from infida_models.vision.layouts.yolov8 import YoloV8
from infida_models.vision.layouts.yolox import YoloX

LAYOUTS: dict[LayoutName, Layout] = {
    "yolov4": YoloV4(),
    "ssd": Ssd(),
    "yolov5": YoloV5(),
    "yolov8": YoloV8(),
    "yolox": YoloX(),
    "rt-detr": RtDetr(),
    "detr": Detr(),
    "detr-sigmoid": DetrSigmoid(),
    "end-to-end": EndToEnd(),
    "lists": Lists(),
    "probabilities": Probabilities(),
    "logits": Logits(),
}
