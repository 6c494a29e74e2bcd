"""Turning boxes in pixels into shares of their images, and noticing labels that do not fit."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.evaluation.samples import Annotation, Sample, upright_size

Sides = tuple[float, float]
_MOST_OUTSIDE = 0.1
# Labelling tools round, so a box may pass its image's edge by this share.
_SLACK = 1.02


class Box(NamedTuple):
    label: str
    corners: tuple[float, float, float, float]
    is_ignored: bool = False


class Marked(NamedTuple):
    image: Path
    stated_size: Sides | None
    """The labels say that the image has this size. It may have been scaled since."""
    boxes: Sequence[Box]


def samples_in_shares(marked: Sequence[Marked], labels: Path | str) -> list[Sample]:
    """Return the samples, or raise InputError if the boxes cannot be those of these images."""
    sizes = [upright_size(each.image) for each in marked]
    turned = [(m, size) for m, size in zip(marked, sizes, strict=True) if _is_turned(m, size)]
    if turned:
        _check_turned(turned, labels)
    samples, outside, count = [], [], 0
    for each, size in zip(marked, sizes, strict=True):
        width, height = size if not each.stated_size or _is_turned(each, size) else each.stated_size
        count += len(each.boxes)
        outside += [each.image for b in each.boxes if b.corners[0] > width or b.corners[1] > height]
        samples.append(Sample(each.image, tuple(_in_shares(b, width, height) for b in each.boxes)))
    if len(outside) > _MOST_OUTSIDE * count:
        raise InputError(
            f"{labels}: {len(outside):,} of {count:,} boxes lie outside their images, as in "
            f"{outside[0].name}. The labels are for images of another size"
        )
    return samples


def _is_turned(marked: Marked, size: Sides) -> bool:
    """Return whether the labels have the image's two sides in the other order."""
    if not marked.stated_size:
        return False
    width, height = marked.stated_size
    ratio = size[0] / size[1]
    is_same = math.isclose(width / height, ratio, rel_tol=0.02)
    return not is_same and math.isclose(height / width, ratio, rel_tol=0.02)


def _check_turned(turned: Sequence[tuple[Marked, Sides]], labels: Path | str) -> None:
    """Accept a size from before a photo's EXIF turn only if the boxes are clearly upright."""

    def misfits(marked: Marked, size: Sides | None) -> bool:
        assert size is not None
        corners = (box.corners for box in marked.boxes)
        return any(x2 > _SLACK * size[0] or y2 > _SLACK * size[1] for *_, x2, y2 in corners)

    first, size = turned[0]
    assert first.stated_size is not None
    stated = "×".join(f"{side:g}" for side in first.stated_size)
    problem = (
        f"{labels} has the width and the height of {len(turned):,} images in the other order: "
        f"{stated} for {first.image.name}, whose upright size is {size[0]}×{size[1]}"
    )
    is_same_scale = all(m.stated_size and [*m.stated_size] == [*s[::-1]] for m, s in turned)
    fits_upright = is_same_scale and not any(misfits(each, size) for each, size in turned)
    fits_as_stated = not any(misfits(each, each.stated_size) for each, _ in turned)
    if any(each.boxes for each, _ in turned) and (fits_as_stated or not fits_upright):
        raise InputError(f"{problem}. Label the upright images, and give their sizes")
    note(f"warning: {problem}. The boxes fit only the upright images, so those sizes are used")


def _in_shares(box: Box, width: float, height: float) -> Annotation:
    """Some labels reach beyond the image, and no answer does. So they are cut at its edges."""
    sides = width, height, width, height
    x1, y1, x2, y2 = (min(max(n / side, 0), 1) for n, side in zip(box.corners, sides, strict=True))
    return Annotation(box.label, (x1, y1, x2 - x1, y2 - y1), box.is_ignored)
