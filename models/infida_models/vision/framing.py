"""How a frame meets a model: in which shape, and in which parts. It needs no numpy.

A model looks at one or more *views* of a frame, in one run each:

- Usually there is one view, of the whole frame. A shaped model gets it in the one of its few
  *shapes* that is nearest to the frame's proportions.
- A frame that is far too long for every shape is seen in *pieces*, side by side.
- On request, *tiles* are added. Each shows a part of the frame larger, for its small objects.

The views depend only on the frame's proportions, so they stay the same when it is shrunk.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from infida_models.catalog import MAX_SIDE, SIDE_STEP, Input
from infida_models.vision.overlaps import Corners

Size = tuple[int, int]

CAMERA_FRAME = (1920, 1080)
"""This is assumed of a frame whose size is not known."""
USUAL_TILES = 4
WHOLE = (0.0, 0.0, 1.0, 1.0)

# Each step is a third longer than the last, so no frame is distorted by more than a sixth.
_PROPORTIONS = (1, 4 / 3, 16 / 9, 2.4, 3.2)
_MOST_EXTRA_PIXELS = 1.03
_HARMLESS_STRETCH = 1.25
# The frames of ordinary cameras are never cut, since pieces multiply the cost.
_LONGEST_UNCUT = 2
# Neighbouring views share this much of their width or height.
_OVERLAP = 1 / 3
_MOST_IN_A_ROW = 8


class View(NamedTuple):
    window: Corners
    """This is the part of the frame, in shares of its width and height."""
    shape: Size
    is_tile: bool = False

    def size_in(self, frame: Size) -> Size:
        left, top, right, bottom = self.window
        return max(round(frame[0] * (right - left)), 1), max(round(frame[1] * (bottom - top)), 1)


@lru_cache(maxsize=256)
def shapes_of(spec: Input) -> tuple[Size, ...]:
    """Return every input size that the model may get. Its own `size` comes first."""
    if not spec.shaped:
        return (spec.size,)
    ratios = [*_PROPORTIONS, *(1 / ratio for ratio in _PROPORTIONS)]
    needed = (ratio for ratio in ratios if _stretch(ratio, spec.size) > spec.max_stretch)
    return tuple(dict.fromkeys([spec.size, *(_shape_like(ratio, spec.size) for ratio in needed)]))


def shape_for(ratio: float, spec: Input) -> Size:
    """Return the input size for a view whose width is `ratio` times its height."""
    if _stretch(ratio, spec.size) <= spec.max_stretch:
        return spec.size
    return min(shapes_of(spec), key=lambda shape: _stretch(ratio, shape))


@lru_cache(maxsize=1024)
def in_shape(spec: Input, shape: Size) -> Input:
    return spec.model_copy(update={"size": shape})


def may_be_cut(frame: Size) -> bool:
    """Return whether some model might need pieces for a frame of this size."""
    return max(frame) > _LONGEST_UNCUT * min(frame)


@lru_cache(maxsize=1024)
def views_of(frame: Size, spec: Input, tiles: bool = False) -> tuple[View, ...]:
    """Return the whole frame or its pieces, in their order, and then any tiles."""
    ratio = frame[0] / frame[1]
    # Padding distorts nothing, so a model that pads takes a piece as long as an ordinary frame.
    pads = spec.resize in ("letterbox", "pad")
    columns, rows = _grid(ratio, spec, 1, _LONGEST_UNCUT if pads else _HARMLESS_STRETCH)
    if not may_be_cut(frame) or (columns > rows) != (ratio > 1):
        columns = rows = 1
    views = _cut(ratio, spec, columns, rows, is_tile=False)
    if tiles:
        views += _cut(ratio, spec, *_grid(ratio, spec, 2, _HARMLESS_STRETCH), is_tile=True)
    return views


def scaled_size(size: Size, spec: Input) -> Size:
    """Return the size to which one view is scaled, before it is padded or cropped."""
    if spec.resize == "stretch":
        return round(spec.size[0] / spec.crop_share), round(spec.size[1] / spec.crop_share)
    if spec.resize == "fit":
        return _fitted(size, max(spec.size), min(spec.size))
    ratios = spec.size[0] / size[0], spec.size[1] / size[1]
    scale = max(ratios) / spec.crop_share if spec.resize == "crop" else min(ratios)
    # torchvision, which classifiers are trained with, rounds down.
    rounds_down = spec.resize == "crop" and spec.filter != "none"
    width, height = (int(n * scale + 1e-6) if rounds_down else round(n * scale) for n in size)
    return max(width, 1), max(height, 1)


@lru_cache(maxsize=1024)
def needed_size(frame: Size, spec: Input, tiles: bool = False) -> Size:
    """Return the least width and height of the frame at which no view has to be enlarged."""
    width = height = 1
    for view in views_of(frame, spec, tiles):
        left, top, right, bottom = view.window
        scaled = scaled_size(view.size_in(frame), in_shape(spec, view.shape))
        width = max(width, round(scaled[0] / (right - left)))
        height = max(height, round(scaled[1] / (bottom - top)))
    return width, height


def shrunk_size(frame: Size, inputs: Sequence[Input], tiles: bool = False) -> Size:
    """Return the smallest size that has enough pixels for all `inputs`, and at most `frame`."""
    needed = [needed_size(frame, spec, tiles) for spec in inputs]
    across, down = (min(1, max(n[axis] for n in needed) / frame[axis]) for axis in (0, 1))

    def scaled(across: float, down: float) -> Size:
        return max(round(frame[0] * across), 1), max(round(frame[1] * down), 1)

    # The proportions may change only for models that stretch, and that would get the same views.
    squeezed = scaled(across, down)
    if all(
        spec.resize == "stretch" and views_of(squeezed, spec, tiles) == views_of(frame, spec, tiles)
        for spec in inputs
    ):
        return squeezed
    return scaled(max(across, down), max(across, down))


def _stretch(ratio: float, shape: Size) -> float:
    """Return by what factor a view is distorted to fill `shape`. That is 1 or more."""
    factor = ratio * shape[1] / shape[0]
    return max(factor, 1 / factor)


def _shape_like(ratio: float, size: Size) -> Size:
    """Return the shape that comes nearest to `ratio`, and to the number of pixels of `size`."""
    pixels = size[0] * size[1]

    def near(side: float) -> list[int]:
        steps = round(side / SIDE_STEP)
        return [min(max(n, 1) * SIDE_STEP, MAX_SIDE) for n in (steps - 1, steps, steps + 1)]

    def distance(shape: Size) -> float:
        return math.hypot(math.log(_stretch(ratio, shape)), math.log(math.prod(shape) / pixels))

    shapes = product(near(math.sqrt(pixels * ratio)), near(math.sqrt(pixels / ratio)))
    allowed = (shape for shape in shapes if math.prod(shape) <= _MOST_EXTRA_PIXELS * pixels)
    return min(allowed, key=distance, default=size)


def _grid(ratio: float, spec: Input, least: int, tolerance: float) -> tuple[int, int]:
    """Return the fewest columns and rows, from `least`, whose views suit one of the model's shapes.

    A view may differ from its shape by `tolerance`, or by what the model was trained for.
    """
    columns = rows = least
    while spec.resize != "fit" and max(columns, rows) < _MOST_IN_A_ROW:
        view = ratio * _share(columns) / _share(rows)
        width, height = shape = shape_for(view, spec)
        if _stretch(view, shape) <= max(spec.max_stretch, tolerance):
            break
        if view > width / height and rows == least:
            columns += 1
        elif view < width / height and columns == least:
            rows += 1
        else:
            break
    return columns, rows


def _share(count: int) -> float:
    """Return the share of a side that each of `count` overlapping views covers."""
    return 1 / (count - _OVERLAP * (count - 1))


def _cut(ratio: float, spec: Input, columns: int, rows: int, is_tile: bool) -> tuple[View, ...]:
    shape = shape_for(ratio * _share(columns) / _share(rows), spec)
    return tuple(
        View((left, top, right, bottom), shape, is_tile)
        for top, bottom in _spans(rows)
        for left, right in _spans(columns)
    )


def _spans(count: int) -> list[tuple[float, float]]:
    share = _share(count)
    starts = (number * share * (1 - _OVERLAP) for number in range(count))
    return [(round(start, 9), round(start + share, 9)) for start in starts]


def _fitted(size: Size, most_long: int, most_short: int) -> Size:
    """Return the largest size within both limits, rounded as DETR's own processor rounds it."""
    scale = min(most_long / max(size), most_short / min(size))
    long, short = max(int(max(size) * scale + 1e-6), 1), max(round(min(size) * scale), 1)
    return (long, short) if size[0] >= size[1] else (short, long)
