"""Zones, lines, ignored areas and their counts, drawn on a frame."""

from PIL import Image, ImageDraw, ImageFont

from infida.cameras.scene.objects import Counts
from infida.cameras.scene.shapes import WHOLE_FRAME, Layout, Point

_ZONE = (0, 230, 255)
_LINE = (255, 220, 0)
_IGNORED = (40, 40, 40)
_CROP = (255, 255, 255)


class _Canvas:
    """Draws on an image. Points are given in shares of the image's width and height."""

    def __init__(self, image: Image.Image) -> None:
        self._size = image.size
        self._draw = ImageDraw.Draw(image, "RGBA")
        self._text_size = max(12, max(image.size) // 55)
        self._font = ImageFont.load_default(self._text_size)

    def area(self, points: tuple[Point, ...], colour: tuple[int, ...], opacity: int) -> None:
        self._draw.polygon([*map(self._pixel, points)], (*colour, opacity))

    def line(self, points: tuple[Point, ...], colour: tuple[int, ...], thin: bool = False) -> None:
        width = 1 if thin else max(2, self._text_size // 6)
        self._draw.line([*map(self._pixel, points)], colour, width, joint="curve")

    def label(self, text: str, point: Point, colour: tuple[int, ...]) -> None:
        """Draw the text centred on the point, but move it if needed to keep it in the image."""
        half = self._draw.textlength(text, self._font) / 2 + 3, self._text_size / 2 + 3
        x, y = (
            max(min(n, side - h), h)
            for n, side, h in zip(self._pixel(point), self._size, half, strict=True)
        )
        self._draw.rectangle((x - half[0], y - half[1], x + half[0], y + half[1]), (0, 0, 0, 170))
        self._draw.text((x, y), text, colour, self._font, anchor="mm")

    def _pixel(self, point: Point) -> Point:
        return point[0] * (self._size[0] - 1), point[1] * (self._size[1] - 1)


def draw_layout(image: Image.Image, layout: Layout, counts: Counts | None = None) -> None:
    canvas = _Canvas(image)
    for polygon in layout.ignore:
        canvas.area(polygon, _IGNORED, 150)
    if layout.crop != WHOLE_FRAME:
        x1, y1, x2, y2 = layout.crop
        canvas.line(((x1, y1), (x2, y1), (x2, y2), (x1, y2), (x1, y1)), _CROP)
    for zone in layout.zones.values():
        canvas.area(zone, _ZONE, 35)
        canvas.line((*zone, zone[0]), _ZONE)
    for line in layout.lines.values():
        canvas.line(line, _LINE)
    for name, zone in layout.zones.items():
        count = f": {sum(counts.zones[name].values())}" if counts else ""
        canvas.label(name + count, _middle(zone), _ZONE)
    for name, line in layout.lines.items():
        ways = ", ".join(f"{n} {way}" for way, n in counts.lines[name].items()) if counts else ""
        # The label goes a fifth of the way along, because a line often runs through the middle
        # of a zone, where the zone's label is.
        start, end = min(line), max(line)
        place = _middle((start, start, start, start, end))
        canvas.label(f"{name}: {ways}" if ways else name, place, _LINE)


def draw_grid(image: Image.Image) -> None:
    """Draw a line at every tenth of the width and the height, and label it with its share."""
    canvas = _Canvas(image)
    shares = [n / 10 for n in range(1, 10)]
    for share in shares:
        # A light line beside a dark one is visible on any picture.
        for colour, shift in (((0, 0, 0, 110), 1), ((255, 255, 255, 170), 0)):
            x, y = share + shift / image.width, share + shift / image.height
            canvas.line(((x, 0), (x, 1)), colour, thin=True)
            canvas.line(((0, y), (1, y)), colour, thin=True)
    for share in shares:
        canvas.label(f"x {share}", (share, 0), _CROP)
        canvas.label(f"y {share}", (0, share), _CROP)


def _middle(points: tuple[Point, ...]) -> Point:
    xs, ys = zip(*points, strict=True)
    return sum(xs) / len(xs), sum(ys) / len(ys)
