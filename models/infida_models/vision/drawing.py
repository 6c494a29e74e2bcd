"""Boxes and labels drawn on the upright image, for people to look at."""

import colorsys
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from infida_base.errors import InputError
from infida_base.files import replacing
from infida_models.vision.decoding import decode, upright
from infida_models.vision.formats import ImageError
from infida_models.vision.results import Detection, ImageSize, Prediction

_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".bmp", ".tif", ".tiff")
_PANEL_SIDE, _TITLE, _GAP = 800, 32, 6
# More labels would hide the objects.
_MOST_LABELS = 12

Box = tuple[float, float, float, float]


def draw(image_path: Path, detections: Sequence[Detection], out_path: Path) -> None:
    """Save a copy of the image with the detections drawn on it."""
    if out_path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot draw to {out_path}; end the name in {', '.join(_SUFFIXES)}")
    try:
        picture = decode(image_path.read_bytes())
    except ImageError as error:
        raise InputError(f"{image_path}: {error}") from error
    image = Image.fromarray(upright(picture.pixels, picture.orientation))
    draw_on(image, detections)
    with replacing(out_path) as scratch:
        image.save(scratch, quality=90)


def side_by_side(image: Image.Image, answers: Mapping[str, Prediction]) -> Image.Image:
    """Return a copy of the image for each answer, under its title. Wide ones are stacked."""
    scale = _PANEL_SIDE / max(image.size)
    size = ImageSize(max(round(image.width * scale), 1), max(round(image.height * scale), 1))
    across, down = size.width + _GAP, size.height + _TITLE + _GAP
    columns, rows = (1, len(answers)) if size.width > 2 * size.height else (len(answers), 1)
    sheet = Image.new("RGB", (columns * across - _GAP, rows * down - _GAP), "white")
    font = ImageFont.load_default(_TITLE - 2 * _GAP)
    with_labels = all(len(each.detections) <= _MOST_LABELS for each in answers.values())
    for number, (title, answer) in enumerate(answers.items()):
        panel, found = image.resize((size.width, size.height)), answer.scaled_to(size).detections
        draw_on(panel, found, with_labels)
        left, top = number % columns * across, number // columns * down
        sheet.paste(panel, (left, top + _TITLE))
        count = answer.classes[0].label if answer.classes else f"{len(found)} found"
        ImageDraw.Draw(sheet).text((left + _GAP, top + _GAP), f"{title}: {count}", "black", font)
    return sheet


def draw_on(image: Image.Image, detections: Sequence[Detection], with_labels: bool = True) -> None:
    canvas = ImageDraw.Draw(image)
    text_size = max(12, max(image.size) // 45)
    font = ImageFont.load_default(text_size)
    margin = text_size // 5
    for found in detections:
        canvas.rectangle(found.box, outline=_colour(found.label), width=max(2, text_size // 7))
    # Labels are drawn last so that no box covers them. Higher scores choose their place first.
    taken: list[Box] = []
    for found in detections if with_labels else ():
        text = f"{found.label} {found.score:.2f}"
        size = canvas.textlength(text, font) + 2 * margin, text_size + 2 * margin
        tag = _free_place(found.box[:2], size, image.size, taken)
        taken.append(tag)
        canvas.rectangle(tag, fill=_colour(found.label))
        canvas.text((tag[0] + margin, (tag[1] + tag[3]) / 2), text, "black", font, anchor="lm")


def _free_place(
    corner: Sequence[float], size: tuple[float, float], bounds: tuple[int, int], taken: list[Box]
) -> Box:
    """Return a place for a label, above the corner and inside the image.

    The place is moved down until it covers no other label.
    """
    width, height = size
    left, top = max(min(corner[0], bounds[0] - width), 0), max(corner[1] - height, 0)
    for other in sorted(taken, key=lambda box: box[1]):
        beside = left >= other[2] or left + width <= other[0]
        if not beside and top < other[3] and top + height > other[1]:
            top = other[3]
    top = min(top, max(bounds[1] - height, 0))
    return left, top, left + width, top + height


def _colour(label: str) -> tuple[int, int, int]:
    """Return a light colour, which is the same for a label in every picture."""
    hue = zlib.crc32(label.encode()) % 360 / 360
    red, green, blue = (round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.5, 1))
    return red, green, blue
