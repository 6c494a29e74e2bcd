"""Making one list of boxes from those of a frame's views, with one box for each object.

Pieces are equals, so the parts of an object that lies across their seam are put together. Tiles
only add to the whole frame: they give the small objects, and the frame gives the large ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from infida_models.vision.layouts.base import Candidates, Indices
from infida_models.vision.preprocessing import Floats, Prepared

# These values were chosen on half of the labelled scenes; docs/tiles.md has the other half.
# A box that ends within this share of a view from its inner edge may be only a part of an object.
_EDGE_SHARE = 0.01
_LARGEST_IN_A_TILE = 0.6
_SAME_OBJECT = 0.45
_PART_WITHIN = 0.8
_SAME_AT_A_SEAM = 0.4
# This bounds the memory for comparing thousands of boxes with each other.
_BOXES_AT_ONCE = 64

_Marks = NDArray[np.bool_]


def joined(views: Sequence[Prepared], found: Sequence[Candidates]) -> Candidates:
    """Return the boxes of all views, in no order. Each list must be in the frame's own pixels."""
    pairs = [*zip(views, found, strict=True)]
    (before, whole), *pieces = (pair for pair in pairs if not pair[0].is_tile)
    for piece, boxes in pieces:
        whole, before = _across_seam(before, whole, piece, boxes), piece
    tiles = [
        boxes[_is_small(view, boxes) & ~_is_cut(view, boxes)]
        for view, boxes in pairs
        if view.is_tile
    ]
    if not tiles:
        return whole
    return _with_tiles(whole, reduce(lambda one, other: _together(*_paired(one, other)), tiles))


def _with_tiles(whole: Candidates, tiled: Candidates) -> Candidates:
    """Add the tiles' boxes to those of the whole frame.

    A box that only a tile has found may be a part of a larger object, such as a person's upper
    half. So it keeps its score only by the chance that the box around it is wrong.
    """
    only_whole, both, only_tiled = _paired(whole, tiled)
    parts, wholes, _ = _overlapping(only_tiled, whole, _PART_WITHIN, of_first=True)
    around = np.zeros(len(only_tiled.scores), np.float32)
    np.maximum.at(around, parts, whole.scores[wholes].clip(max=1))
    return _together(only_whole, both, replace(only_tiled, scores=only_tiled.scores * (1 - around)))


def _paired(first: Candidates, second: Candidates) -> tuple[Candidates, Candidates, Candidates]:
    """Return the objects that only the first has, that both have, and that only the second has.

    An object that both have gets the better score, and corners between theirs.
    """
    ones, others = _matches(first, second, _SAME_OBJECT)
    one, other = first[ones], second[others]
    share = (one.scores / (one.scores + other.scores))[:, None]
    boxes = (share * one.boxes + (1 - share) * other.boxes).round(1)
    both = Candidates(boxes, np.maximum(one.scores, other.scores), one.classes)
    return first[_without(ones, first)], both, second[_without(others, second)]


def _across_seam(
    before: Prepared, known: Candidates, piece: Prepared, added: Candidates
) -> Candidates:
    """Add the boxes of the next piece. Two boxes are one object if they agree where both look."""
    strip = np.array([*piece.window[:2], *before.window[2:]])
    old, new = _matches(_within(strip, known), _within(strip, added), _SAME_AT_A_SEAM)
    old_cut = np.asarray(_reaches(before, known)[:, 2:].any(axis=1))
    new_cut = np.asarray(_reaches(piece, added)[:, :2].any(axis=1))
    first, second = known[old], added[new]
    takes_first = np.where(old_cut[old] == new_cut[new], first.scores > second.scores, new_cut[new])
    boxes = np.where(takes_first[:, None], first.boxes, second.boxes)
    both_cut = old_cut[old] & new_cut[new]
    boxes[both_cut, :2] = np.minimum(first.boxes, second.boxes)[both_cut, :2]
    boxes[both_cut, 2:] = np.maximum(first.boxes, second.boxes)[both_cut, 2:]
    paired = Candidates(boxes, np.maximum(first.scores, second.scores), first.classes)
    # A cut box that lies within the strip is a part of something that the other piece sees better.
    keeps_old = _without(old, known) & ~(old_cut & _lies_in(strip, known))
    keeps_new = _without(new, added) & ~(new_cut & _lies_in(strip, added))
    return _together(known[keeps_old], paired, added[keeps_new])


def _matches(first: Candidates, second: Candidates, least: float) -> tuple[Indices, Indices]:
    """Return the positions of pairs of one class that overlap by `least`. A box is in one pair."""
    ones, others, overlaps = _overlapping(first, second, least)
    # Sure boxes choose first, so that a weak box cannot take the place of an object's best one.
    strength = overlaps * first.scores[ones] * second.scores[others]
    order = np.argsort(-strength, kind="stable")
    pairs: dict[int, int] = {}
    taken = set()
    for one, other in zip(ones[order].tolist(), others[order].tolist(), strict=True):
        if one not in pairs and other not in taken:
            pairs[one] = other
            taken.add(other)
    return np.array([*pairs], np.intp), np.array([*pairs.values()], np.intp)


def _overlapping(
    first: Candidates, second: Candidates, least: float, of_first: bool = False
) -> tuple[Indices, Indices, Floats]:
    """Return the positions of all pairs of one class that overlap by `least`, and their overlaps.

    That is the shared area as a share of their union, or with `of_first` of the first box.
    """
    found: list[tuple[NDArray[Any], ...]] = [(np.empty(0, np.intp),) * 2 + (np.empty(0),)]
    for start in range(0, len(first.scores) if len(second.scores) else 0, _BOXES_AT_ONCE):
        block = slice(start, start + _BOXES_AT_ONCE)
        shared = _shared(first.boxes[block], second.boxes)
        covered = _areas(first.boxes[block])[:, None]
        if not of_first:
            covered = covered + _areas(second.boxes) - shared
        overlaps = shared / np.maximum(covered, 1e-6)
        ones, others = np.nonzero(
            (overlaps >= least) & (first.classes[block, None] == second.classes)
        )
        found.append((ones + start, others, overlaps[ones, others]))
    ones, others, overlaps = map(np.concatenate, zip(*found, strict=True))
    return ones, others, overlaps.astype(np.float32)


def _without(positions: Indices, found: Candidates) -> _Marks:
    marks = np.ones(len(found.scores), bool)
    marks[positions] = False
    return marks


def _shared(first: Floats, second: Floats) -> Floats:
    """Return the area that each box of `first` shares with each of `second`."""
    x1, y1, x2, y2 = first.T.astype(np.float32)[:, :, None]
    left, top, right, bottom = second.T.astype(np.float32)
    across = np.maximum(np.minimum(x2, right) - np.maximum(x1, left), 0)
    shared: Floats = across * np.maximum(np.minimum(y2, bottom) - np.maximum(y1, top), 0)
    return shared


def _areas(boxes: Floats) -> Floats:
    return np.asarray((boxes[:, 2:] - boxes[:, :2]).prod(axis=1), np.float32)


def _reaches(view: Prepared, found: Candidates) -> _Marks:
    """Return for each side of each box whether it reaches an edge of the view inside the frame."""
    window = np.array(view.window)
    is_inner = np.concatenate([window[:2] > 0, window[2:] < view.size])
    margins = np.tile(_EDGE_SHARE * (window[2:] - window[:2]), 2)
    reaches: _Marks = is_inner & ((found.boxes - window) * (1, 1, -1, -1) <= margins)
    return reaches


def _is_cut(view: Prepared, found: Candidates) -> _Marks:
    return np.asarray(_reaches(view, found).any(axis=1))


def _is_small(tile: Prepared, found: Candidates) -> _Marks:
    left, top, right, bottom = tile.window
    shares = (found.boxes[:, 2:] - found.boxes[:, :2]) / (right - left, bottom - top)
    return np.asarray((shares < _LARGEST_IN_A_TILE).all(axis=1))


def _within(strip: NDArray[np.float64], found: Candidates) -> Candidates:
    boxes = found.boxes.clip(np.tile(strip[:2], 2), np.tile(strip[2:], 2))
    return Candidates(boxes, found.scores, found.classes)


def _lies_in(strip: NDArray[np.float64], found: Candidates) -> _Marks:
    return np.asarray((abs(_within(strip, found).boxes - found.boxes) < 0.5).all(axis=1))


def _together(*parts: Candidates) -> Candidates:
    return Candidates(
        np.concatenate([part.boxes for part in parts]),
        np.concatenate([part.scores for part in parts]),
        np.concatenate([part.classes for part in parts]),
    )
