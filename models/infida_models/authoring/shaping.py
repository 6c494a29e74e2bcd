"""Deciding whether an imported detector's input should follow the frame's proportions.

That needs a model that runs at other sizes, and one that knows objects in their true proportions.
A model that was trained on one camera's squeezed frames does not, and its file cannot show that.
"""

import contextlib
import io
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.authoring.photos import Photo
from infida_models.authoring.usual_inputs import with_input
from infida_models.catalog import ANY_STRETCH, SIDE_STEP, Variant
from infida_models.evaluation.accuracy import accuracy
from infida_models.evaluation.samples import Sample
from infida_models.labels import COCO, comparable
from infida_models.runtime.devices import CPU, Device
from infida_models.runtime.engine import Engine
from infida_models.vision.decoding import decode, upright
from infida_models.vision.framing import Size, views_of
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.merging import SAME_OBJECT
from infida_models.vision.overlaps import intersection_over_union
from infida_models.vision.results import Detection, Wanted

_CONFIDENT = 0.5
_TEST_RATIO = 16 / 9
# A smaller gain on labelled images may be chance.
_CLEAR_GAIN = 1.0


def shaped_if_safe(variant: Variant, path: Path, photo: Photo) -> Variant:
    """Return the variant with `shaped`, if the user has not said and that is safe."""
    if variant.preprocessing.shaped:
        with contextlib.closing(Engine(variant, path, CPU)) as engine:
            engine.run_every_shape()
    if not _can_be_shaped(variant, path, photo):
        return variant
    # COCO's photos have many proportions, and the other ways to resize never distort.
    knows_coco = {*map(comparable, variant.reported_names)} == {*map(comparable, COCO)}
    if knows_coco or variant.preprocessing.resize != "stretch":
        return with_input(variant, {"shaped": True})
    note(
        f"{variant.name} could follow a frame's proportions. If it was trained on ordinary photos, "
        "add --shaped, or let --data decide"
    )
    return variant


def framed_for_data(
    variant: Variant, path: Path, photo: Photo, device: Device, samples: Sequence[Sample]
) -> Variant:
    """Return the variant with the way to meet a frame that does best on `samples`."""
    spec = variant.preprocessing
    if variant.kind != "detection" or "max_stretch" in spec.model_fields_set:
        return variant
    others = [] if spec.shaped else [with_input(variant, {"max_stretch": ANY_STRETCH})]
    if _can_be_shaped(variant, path, photo):
        others.insert(0, with_input(variant, {"shaped": True}))
    sizes = {decode(sample.image.read_bytes(), lambda _: (1, 1)).size for sample in samples}
    by_views: dict[object, Variant] = {}
    for each in (variant, *others):
        by_views.setdefault(tuple(views_of(size, each.framing) for size in sizes), each)
    if len(by_views) == 1:
        return variant
    (present, _), *rest = [(accuracy(v, path, device, samples), v) for v in by_views.values()]
    points, best = max(rest, key=lambda pair: pair[0])
    if points < present + _CLEAR_GAIN:
        return variant
    how = "in their own proportions" if best.preprocessing.shaped else "whole, and not in pieces"
    note(f"{variant.name} gets the images {how}: that gives {points:.1f}, against {present:.1f}")
    return best


def _can_be_shaped(variant: Variant, path: Path, photo: Photo) -> bool:
    spec = variant.preprocessing
    is_open = variant.kind == "detection" and spec.shaped is None and spec.resize != "fit"
    if not is_open or any(side % SIDE_STEP for side in spec.size):
        return False
    try:
        with contextlib.closing(Engine(with_input(variant, {"shaped": True}), path, CPU)) as engine:
            engine.run_every_shape()
            return _finds_the_same(engine, photo)
    except InputError:
        return False


def _finds_the_same(engine: Engine, photo: Photo) -> bool:
    """Return whether the photo's best object is also found in a wide frame and in a tall one.

    Some exports accept any size, but place their boxes as if they had the size of the export.
    """
    picture = decode(photo.content)
    image = Image.fromarray(upright(picture.pixels, picture.orientation))
    side = max(image.size)
    long_side = round(_TEST_RATIO * side)
    usual = _found_in(engine, image, (side, side))
    if not usual or usual[0].score < _CONFIDENT:
        # A model with a grid of cells fails loudly if the grid does not follow its input.
        return LAYOUTS[engine.variant.layout].needs_nms
    return all(
        any(
            found.label == usual[0].label
            and intersection_over_union(found.box, usual[0].box) >= SAME_OBJECT
            for found in _found_in(engine, image, frame)
        )
        for frame in ((long_side, side), (side, long_side))
    )


def _found_in(engine: Engine, image: Image.Image, frame: Size) -> list[Detection]:
    """Put the image at the bottom right of a grey frame. Return boxes in the image's pixels."""
    left, top = frame[0] - image.width, frame[1] - image.height
    canvas, file = Image.new("RGB", frame, "grey"), io.BytesIO()
    canvas.paste(image, (left, top))
    canvas.save(file, "JPEG", quality=95)
    found = []
    for each in engine.predict(file.getvalue(), Wanted()).detections:
        x1, y1, x2, y2 = each.box
        found.append(Detection(each.label, each.score, (x1 - left, y1 - top, x2 - left, y2 - top)))
    return found
