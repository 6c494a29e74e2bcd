"""Class names: COCO's eighty, and when two names mean the same."""

import unicodedata
from collections.abc import Sequence

MODEL_LABELLED = "model-labelled"
"""A label file that a node has written has this mark."""
COCO = tuple(
    name.replace("_", " ")
    for name in """
    person bicycle car motorcycle airplane bus train truck boat traffic_light fire_hydrant
    stop_sign parking_meter bench bird cat dog horse sheep cow elephant bear zebra giraffe
    backpack umbrella handbag tie suitcase frisbee skis snowboard sports_ball kite baseball_bat
    baseball_glove skateboard surfboard tennis_racket bottle wine_glass cup fork knife spoon bowl
    banana apple sandwich orange broccoli carrot hot_dog pizza donut cake chair couch
    potted_plant bed dining_table toilet tv laptop mouse remote keyboard cell_phone microwave
    oven toaster sink refrigerator book clock vase scissors teddy_bear hair_drier toothbrush
    """.split()  # noqa: SIM905
)

BACKGROUND = "background"
# COCO's own ids run from 1 to 90. These ten were never labelled.
_UNUSED_COCO_IDS = (12, 26, 29, 30, 45, 66, 68, 69, 71, 83)
_coco_names = iter(COCO)
COCO_BY_ID = (
    BACKGROUND,
    *("N/A" if n in _UNUSED_COCO_IDS else next(_coco_names) for n in range(1, 91)),
)
"""These names are for a model that gives COCO's ids, as DETR, torchvision and TensorFlow do."""

_NOT_OBJECTS = {BACKGROUND, "n/a", "???", "no object"}
_DARKNET_SPELLINGS = {
    "motorbike": "motorcycle",
    "aeroplane": "airplane",
    "sofa": "couch",
    "pottedplant": "potted plant",
    "diningtable": "dining table",
    "tvmonitor": "tv",
}
MAX_NAME_LENGTH = 200


def comparable(name: str) -> str:
    """Return a spelling that is the same for all names that mean the same class."""
    folded = " ".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())
    return _DARKNET_SPELLINGS.get(folded, folded)


def is_object(name: str) -> bool:
    """Return False for a detector's class that stands for no object, such as `__background__`."""
    return comparable(name) not in _NOT_OBJECTS


def is_name(text: str) -> bool:
    return 0 < len(text) <= MAX_NAME_LENGTH and text.isprintable()


def respelled(names: Sequence[str]) -> tuple[str, ...]:
    """Return COCO's own spelling if these are COCO's classes. Return any other list as it is."""
    return COCO if tuple(map(comparable, names)) == COCO else tuple(names)
