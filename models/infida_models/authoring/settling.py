"""Settling what an import had to guess. Labelled images decide, or else the user is told."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from infida_base.progress import note
from infida_models.authoring.search import Search
from infida_models.authoring.usual_inputs import flags_of, with_other_pixels
from infida_models.catalog import NAMED_PIXELS, Variant
from infida_models.evaluation.samples import Sample
from infida_models.runtime.devices import Device
from infida_models.vision.postprocessing import format_of

FLAGS = {
    "pixels": f"--pixels {'|'.join(NAMED_PIXELS)}",
    "channels": "--channels rgb|bgr",
    "resize": "--resize stretch|letterbox|pad|crop",
}
_SWAPPED = str.maketrans("xy", "yx")


@dataclass(frozen=True)
class Guess:
    """A guess says which settings of an imported model are known, and which are not."""

    assumed: tuple[str, ...]
    """These are the keys of `input` that neither the user nor the file gave."""
    doubtful: bool
    """This is true if models of this kind differ in the settings that were assumed."""
    fixed: frozenset[str]
    """These keys of `input` and `output` must not change, mostly because the user gave them."""
    other_names: tuple[str, ...] | None = None
    """These are the names for another way in which the model may number its classes."""


def tell_of(guess: Guess, variant: Variant) -> None:
    if not guess.assumed:
        return
    *earlier, last = guess.assumed
    what = f"{', '.join(earlier)} and {last}" if earlier else last
    flags = flags_of(variant.preprocessing)
    taken = f"the file does not give its {what}, so {variant.name} has {flags}"
    if guess.doubtful:
        note(
            f"warning: {taken}. Models of this kind differ in that, and a wrong setting costs "
            f"accuracy. Give {', '.join(FLAGS[key] for key in guess.assumed)} as in training, "
            "or let labelled images decide with --data"
        )
    else:
        note(f"{taken[0].upper()}{taken[1:]}, as is usual for its kind")


def settled(
    variant: Variant, guess: Guess, path: Path, device: Device, samples: Sequence[Sample]
) -> Variant:
    """Return the variant with the usual settings that do best. The user's own settings stay."""
    search = Search(path, device, samples)
    note(f"Trying the usual settings for {variant.name} on {search.images} images")

    def allowed(other: Variant) -> bool:
        pairs = (other.input, variant.input), (other.output, variant.output)
        return all(
            getattr(a, key, None) == getattr(b, key, None) for a, b in pairs for key in guess.fixed
        )

    def readings(present: Variant) -> list[Variant]:
        others = [present.placed(Path(), guess.other_names)] if guess.other_names else []
        columns = format_of(present).columns
        if "x1" in columns:
            swapped = tuple(name.translate(_SWAPPED) for name in columns)
            output = present.output.model_copy(update={"columns": swapped})
            others.append(present.model_copy(update={"output": output}))
        return others

    best = search.best(variant, allowed, readings)
    if best != variant:
        note(
            f"Took {_changes(best, variant)}: that gives {search.accuracy(best):.1f}, and "
            f"{_changes(variant, best)} gives {search.accuracy(variant):.1f}"
        )
    unbound = search.best(best, readings=readings)
    if unbound != best:
        note(
            f"warning: your settings give {search.accuracy(best):.1f}. The best is "
            f"{_changes(unbound, best)}, with {search.accuracy(unbound):.1f}; import it again with "
            "that and --replace"
        )
    elif guess.doubtful:
        close = search.best_of([*filter(allowed, with_other_pixels(best))], best)
        if close and not search.leads(best, close):
            note(
                f"warning: these images do not tell {flags_of(best.preprocessing)} "
                f"({search.accuracy(best):.1f}) from {flags_of(close.preprocessing)} "
                f"({search.accuracy(close):.1f}). It has the first; give the flags as in training"
            )
    return best


def _changes(variant: Variant, other: Variant) -> str:
    """Describe the variant's input as flags, and add any other difference from `other`."""
    text = flags_of(variant.preprocessing)
    columns = format_of(variant).columns
    if columns != format_of(other).columns:
        text += f" --columns {','.join(columns)}"
    if variant.class_names != other.class_names:
        text += f" with '{variant.class_names[0]}' as class 0"
    return text
