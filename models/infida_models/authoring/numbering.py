"""Finding which name each class number stands for, where a detector gives numbers.

Such an output does not show how many classes there are, or whether they count from 0 or from 1.
"""

from collections.abc import Sequence

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.labels import BACKGROUND, COCO, COCO_BY_ID, is_object
from infida_models.vision.layouts.base import Candidates

_FROM_ONE = f"put '{BACKGROUND}' on the first line of the names file"
_NO_GAPS = "add a last line 'N/A' to the names file"


def names_by_number(
    names: tuple[str, ...],
    photos: Sequence[Candidates],
    from_tensorflow: bool,
    counts_from_one: bool,
    own_names: bool,
) -> tuple[str, ...]:
    """Return the class names, placed so that each class number is the index of its name.

    `photos` is what the model found in each photo. `own_names` says that the model's own metadata
    numbers the classes.
    """
    seen = {int(number) for found in photos for number in found.classes[found.scores > 0]}
    best = {int(found.classes[found.scores.argmax()]) for found in photos if found.scores.any()}
    highest = max(seen, default=0)
    # Our sample photos show people, so a model that counts from 1 reports class 1 and never 0.
    from_one = best == {1} and 0 not in seen
    if names == COCO and (highest >= len(COCO) or from_tensorflow or from_one):
        # COCO's ids have gaps. TFLite's models count them from 0, and the others from 1.
        first = 1 if counts_from_one or 0 not in best else 0
        names = COCO_BY_ID if first == 1 else COCO_BY_ID[1:]
        if highest < len(COCO) + first:
            note(
                "warning: we guess that it gives COCO's own ids, where a dog is "
                f"{names.index('dog')}. If it was trained with a list of 80 names, "
                f"{_FROM_ONE if first else _NO_GAPS}"
            )
    elif counts_from_one and 0 not in seen and is_object(names[0]) and not own_names:
        names = (BACKGROUND, *names)
    elif highest < len(names) and 0 not in seen and is_object(names[0]) and not own_names:
        note(
            f"warning: it did not give class 0 ('{names[0]}') for any photo. Models from "
            "torchvision and TensorFlow count from 1. If this one does, every label is wrong; "
            f"{_FROM_ONE}"
        )
    if highest >= len(names):
        raise InputError(
            f"it gives class number {highest}, but there are only {len(names)} class names. "
            f"If it counts from 1, {_FROM_ONE}"
        )
    return names
