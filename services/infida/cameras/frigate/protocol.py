"""The messages of Frigate's ZeroMQ detector, and its label map."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from infida_base.errors import InputError
from infida_base.files import read_text
from infida_models.labels import COCO, COCO_BY_ID, comparable, is_object
from infida_models.vision.decoding import Pixels
from infida_models.vision.framing import Size
from infida_models.vision.results import Detection

ROWS = 20
NOTHING = np.zeros((ROWS, 6), np.float32).tobytes()
MODEL_READY = b'{"model_available": true, "model_saved": true, "model_loaded": true}'
"""The answer when Frigate offers its model. The node has its own, so this always says "ready"."""
# Frigate's own map gives each class its COCO number minus one.
DEFAULT_LABELS = {name: number for number, name in enumerate(COCO_BY_ID[1:]) if is_object(name)}


def read_label_map(path: Path) -> dict[str, int]:
    """Read a label map in Frigate's format: each line has a name, or a number and a name."""
    lines = read_text(path).rstrip().split("\n")
    numbered = lines[0].strip().partition(" ")[0].isdecimal()
    names: dict[int, str] = {}
    labels: dict[str, int] = {}
    for position, line in enumerate(lines):
        number, name = [*line.split(maxsplit=1), "", ""][:2] if numbered else (str(position), line)
        if line.strip() and not (number.isdecimal() and len(number) < 7 and name.strip()):
            raise InputError(f"{path}, line {position + 1}: expected a number and a name")
        if name.strip():
            names[int(number)] = comparable(name)
            labels.setdefault(comparable(name), int(number))
    if not labels:
        raise InputError(f"{path} is empty; write one class name a line")
    return _renamed_coco_classes(names) | labels


def _renamed_coco_classes(names: Mapping[int, str]) -> dict[str, int]:
    """Return COCO's names with their numbers, if the map is COCO's with some classes renamed.

    Frigate's own maps call a truck `car`, and expect it under the truck's number.
    """
    for order in (COCO, COCO_BY_ID[1:], COCO_BY_ID):
        coco = {comparable(name): n for n, name in enumerate(order) if is_object(name)}
        if sum(names.get(number) == name for name, number in coco.items()) >= 0.75 * len(coco):
            return {name: number for name, number in coco.items() if number in names}
    return {}


def read_request(parts: Sequence[bytes]) -> Pixels | None:
    """Return a region's RGB pixels, or None for a message about the model.

    Raise ValueError if the request cannot be read.
    """
    header: Any = json.loads(parts[0]) if parts else None
    if not isinstance(header, dict):
        raise ValueError("it has no JSON header")
    if header.get("model_request") or header.get("model_data"):
        return None
    shape, dtype = header.get("shape"), header.get("dtype")
    sides = shape if isinstance(shape, list) and all(isinstance(n, int) for n in shape) else []
    sides = sides[1:] if len(sides) == 4 and sides[0] == 1 else sides
    if len(sides) != 3 or min(sides) < 1 or 3 not in sides[::2]:
        raise ValueError(f"its shape {str(shape)[:40]} is not one colour image")
    if dtype not in ("uint8", "float32", "float16"):
        raise ValueError(f"its type {str(dtype)[:40]} is not uint8 or float32")
    if len(parts) != 2 or len(parts[1]) != math.prod(sides) * np.dtype(dtype).itemsize:
        raise ValueError("its tensor does not have the size that its header gives")
    tensor = np.frombuffer(parts[1], dtype).reshape(sides)
    if dtype != "uint8":
        # Frigate's `float` is from 0 to 1, and its `float_denorm` from 0 to 255.
        tensor = np.nan_to_num(tensor).clip(0, 255)
        tensor = (tensor * (255 if tensor.max() <= 1 else 1)).round()
    return np.ascontiguousarray(tensor if sides[2] == 3 else tensor.transpose(1, 2, 0), np.uint8)


def write_answer(detections: Sequence[Detection], size: Size, labels: Mapping[str, int]) -> bytes:
    """Encode the detections as rows of class, score, top, left, bottom and right.

    The coordinates are shares of `size`. Detections with an unknown label are left out.
    """
    rows = np.zeros((ROWS, 6), np.float32)
    width, height = size
    known = (found for found in detections if comparable(found.label) in labels)
    for row, found in zip(rows, known, strict=False):
        left, top, right, bottom = found.box
        box = top / height, left / width, bottom / height, right / width
        row[:] = labels[comparable(found.label)], found.score, *box
    return rows.tobytes()
