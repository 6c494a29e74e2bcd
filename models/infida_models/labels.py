"""Class names: COCO's eighty, and the files in which people keep their own."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from infida_base.document import Document
from infida_base.errors import InputError
from infida_base.files import read_text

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
"""The names for a model that gives COCO's ids, as DETR, torchvision and TensorFlow do."""

_NOT_OBJECTS = {BACKGROUND, "n/a", "???", "no object"}
_DARKNET_SPELLINGS = {
    "motorbike": "motorcycle",
    "aeroplane": "airplane",
    "sofa": "couch",
    "pottedplant": "potted plant",
    "diningtable": "dining table",
    "tvmonitor": "tv",
}
_NUMBERED = re.compile(r"\"?(\d{1,6})\"?( *[,;:\t]| )\s*(\S.*)")
_SYNSET = re.compile(r"n\d{8}\s+(\S.*)")
_MAX_LENGTH = 200


def comparable(name: str) -> str:
    """One spelling for names that mean the same class."""
    folded = " ".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())
    return _DARKNET_SPELLINGS.get(folded, folded)


def is_object(name: str) -> bool:
    """False for a detector's class that stands for nothing, such as `__background__`."""
    return comparable(name) not in _NOT_OBJECTS


def is_name(text: str) -> bool:
    return 0 < len(text) <= _MAX_LENGTH and text.isprintable()


def respelled(names: Sequence[str]) -> tuple[str, ...]:
    """COCO's classes in COCO's own spelling; any other list as it is."""
    return COCO if tuple(map(comparable, names)) == COCO else tuple(names)


def read_class_names(source: str | Path) -> tuple[str, ...]:
    """Read `coco`, a file with one name a line, or a YOLO data file with `names`."""
    path = Path(source)
    if str(source) == "coco" and not path.is_file():
        return COCO
    if path.suffix.lower() in (".yaml", ".yml"):
        return respelled(_from_data_file(path))
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = {number: line.strip() for number, line in numbered if line.strip(" \t\xa0,;")}
    if not lines:
        raise InputError(f"{path} is empty; write one class name a line")
    names = _without_numbers(path, lines)
    for number, name in zip(lines, names, strict=True):
        if not is_name(name):
            raise InputError(
                f"{path}, line {number}: this is no class name; write one name a line, "
                f"of at most {_MAX_LENGTH} visible characters"
            )
    return respelled(names)


def _without_numbers(path: Path, lines: dict[int, str]) -> list[str]:
    """Drop `0,` or `n01440764 ` where every line starts so, and the synonyms in such lists."""
    synsets = [match for line in lines.values() if (match := _SYNSET.fullmatch(line))]
    if len(synsets) == len(lines):
        return [_plain(match[1].split(",")[0]) for match in synsets]
    numbered = [match for line in lines.values() if (match := _NUMBERED.fullmatch(line))]
    first = int(numbered[0][1]) if len(numbered) == len(lines) else None
    # "1 euro" and "30 limit" are names. A numbering starts at 0, or at 1 with punctuation.
    if first is None or first > (0 if numbered[0][2] == " " else 1):
        return [_plain(line) for line in lines.values()]
    for expected, (line, match) in enumerate(zip(lines, numbered, strict=True), first):
        if int(match[1]) != expected:
            raise InputError(
                f"{path}, line {line}: expected class number {expected}, found {match[1]}; "
                "list every class once, in order"
            )
    return [_plain(match[3].split(",")[0]) for match in numbered]


def _plain(name: str) -> str:
    return " ".join(name.strip(" \t\"',;").split())


def _from_data_file(path: Path) -> list[str]:
    document = Document(path)
    names = document.data.get("names")
    if isinstance(names, dict):
        names = [names.get(str(number)) for number in range(len(names))]
    listed = names if isinstance(names, list) else []
    if not listed or not all(isinstance(name, str) and is_name(name) for name in listed):
        raise document.error(("names",), "should list the class names, or number them from 0")
    return [name.strip() for name in listed]
