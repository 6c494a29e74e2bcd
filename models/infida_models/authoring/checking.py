"""Checking that an imported model works, and finding better input settings when it does not."""

import contextlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

import numpy as np

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.authoring.measuring import Measured
from infida_models.authoring.photos import Photo
from infida_models.authoring.search import Search
from infida_models.authoring.usual_inputs import flags_of, with_other_pixels, with_other_resizing
from infida_models.catalog import Variant
from infida_models.evaluation.samples import Sample
from infida_models.runtime.devices import CPU, Device
from infida_models.runtime.engine import Engine
from infida_models.vision.results import ClassScore, Detection, Wanted

_MIN_SCORE = 0.25
_CONFIDENT = 0.5
_SHOWN = 5
_AS_GOOD = 0.9
# This many points above chance are the least that we believe. Even weak models do better on the
# data that they were made for.
_LOWEST_PLAUSIBLE = 20
# This is COCO's limit for a small object.
_SMALL_PIXELS = 32

Found = Sequence[Detection] | Sequence[ClassScore]


def try_on_photo(variant: Variant, path: Path, photo: Photo) -> Found:
    """Return what the variant finds in the photo. Raise InputError if it cannot work."""
    with contextlib.closing(Engine(variant, path, CPU)) as engine:
        views = engine.prepare(photo.content)
        raws = engine.run(views)
        if not all(np.isfinite(output).all() for raw in raws for output in raw):
            raise InputError(
                f"'{variant.name}' gives values that are not finite (NaN or infinity) for "
                f"{photo.name}; check --pixels, or export it in float32"
            )
        min_score = _MIN_SCORE if variant.kind == "detection" else 0.0
        prediction = engine.finish(views, raws, Wanted(min_score))
    return prediction.classes or prediction.detections


def report_on_photo(variant: Variant, path: Path, photo: Photo) -> None:
    """Print what the variant finds, and warn if that suggests a wrong setting."""
    found = try_on_photo(variant, path, photo)
    if found:
        # ImageNet's names hold commas.
        separator = "; " if any("," in each.label for each in found[:_SHOWN]) else ", "
        listed = separator.join(f"{each.label} {each.score:.2f}" for each in found[:_SHOWN])
        if len(found) > _SHOWN:
            listed += f", and {len(found) - _SHOWN} more"
        note(f"In {photo.name}, {variant.name} finds: {listed}")
    expects_person = photo.shows_a_person and "person" in variant.class_names

    def best_score(found: Found) -> float:
        return max((e.score for e in found if e.label == "person" or not expects_person), default=0)

    if variant.kind == "classification" or best_score(found):
        return
    what = "no person" if found else "nothing"
    flags, score = _best_settings(variant, lambda v: best_score(try_on_photo(v, path, photo)))
    if score >= _CONFIDENT and (expects_person or not photo.shows_a_person):
        advice = f"With {flags} it does, at {score:.2f}; import it again with that and --replace"
    elif expects_person:
        advice = (
            "The photo shows people, so check the order of the class names and the input settings"
        )
    else:
        advice = "If it is made for other things, try it on your own picture with --photo"
    note(f"warning: {variant.name} finds {what} in {photo.name}. {advice}")


def warn_if_implausible(
    measured: Sequence[Measured],
    paths: Sequence[Path],
    device: Device,
    samples: Sequence[Sample],
    searched: bool = False,
) -> None:
    """Warn of the accuracies that are very low, and name the likely cause.

    `measured` are variants of one family, whose models are at `paths`. `searched` says that other
    input settings have been tried already.
    """
    labels = {annotation.label for sample in samples for annotation in sample.annotations}
    classifies = measured[0].variant.kind == "classification"
    chance = 100 / max(len(labels), 2) if classifies else 0
    least = chance + _LOWEST_PLAUSIBLE * (1 - chance / 100)
    # If a model does well with some list of class names, that list fits the labels.
    fitting_names = {
        each.variant.class_names
        for each in measured
        if max(each.variant.accuracy, each.tiled.accuracy if each.tiled else 0) >= least
    }
    too_coarse = []
    for each, path in zip(measured, paths, strict=True):
        variant = each.variant
        if variant.accuracy >= least:
            continue
        names_fit = variant.class_names in fitting_names
        are_small = not classifies and _usual_object_pixels(variant, samples) < _SMALL_PIXELS
        if are_small and (variant.built_in or (each.tiled and each.tiled.accuracy >= least)):
            too_coarse.append(variant.name)
        elif variant.built_in and names_fit:
            note(f"warning: {variant.name} is too weak for these images")
        else:
            search = None if variant.built_in or searched else Search(path, device, samples)
            _warn_of_a_setting(variant, search, names_fit)
    if too_coarse:
        note(
            f"warning: the objects are too small for {', '.join(too_coarse)}: in the model's "
            f"input, most are under {_SMALL_PIXELS} pixels across. Use tiles, or a larger input"
        )


def _usual_object_pixels(variant: Variant, samples: Sequence[Sample]) -> float:
    """Return the side of a square with the median object's area, in the model's input."""
    areas = [each.box[2] * each.box[3] for sample in samples for each in sample.annotations]
    return math.sqrt(median(areas) * math.prod(variant.preprocessing.size))


def _warn_of_a_setting(variant: Variant, search: Search | None, names_fit: bool) -> None:
    note(
        f"warning: an accuracy of {variant.accuracy:.1f} for {variant.name} is so low that a "
        "setting is probably wrong"
    )
    advice = "Check the order of the class names, in the model and in the labels"
    if names_fit:
        advice = "Other variants do well, so check how this one was exported"
    if search is not None:
        note("Trying the other usual input settings")
        best = search.best(variant)
        if best != variant:
            advice = (
                f"The best is {flags_of(best.preprocessing)}, with {search.accuracy(best):.1f} on "
                f"{search.images} of the images; import it again with that and --replace"
            )
        else:
            advice = f"None of the usual input settings does better. {advice}"
    note(advice)


def _best_settings(variant: Variant, score: Callable[[Variant], float]) -> tuple[str, float]:
    """Return the flags of the usual input that scores best, and its score.

    If several score nearly the same, the first of them is taken.
    """

    def scored(other: Variant) -> float:
        try:
            return score(other)
        except InputError:  # These pixels make the model overflow.
            return 0

    best = 0.0
    for choices in (with_other_pixels, with_other_resizing):
        results = [(scored(other), other) for other in choices(variant)]
        enough = _AS_GOOD * max(result[0] for result in results)
        best, variant = next(result for result in results if result[0] >= enough)
    return flags_of(variant.preprocessing), best
