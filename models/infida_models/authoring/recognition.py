"""Finding the layout of an unknown model's output.

Shapes are not enough (YOLOv5 and YOLOX have the same), so each layout also checks the values.
If that leaves a doubt, the user is asked.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.authoring.numbering import names_by_number
from infida_models.authoring.unknown_model import Runs, UnknownModel
from infida_models.catalog import CLASSIFIER_LAYOUTS, LayoutName, Output
from infida_models.labels import BACKGROUND, COCO, COCO_BY_ID, is_object
from infida_models.vision.framing import Size
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.layouts.base import Candidates, Format, TestRun
from infida_models.vision.layouts.boxes import are_scores, as_corners, box_columns, units_of
from infida_models.vision.layouts.end_to_end import EFFICIENTDET
from infida_models.vision.results import MAX_DETECTIONS
from infida_models.vision.suppression import suppress

# At most this many outputs are tried in every order.
_MAX_OUTPUTS = 12
# Outputs with such names are steps on the way to the detections.
_INTERMEDIATE = re.compile("raw|anchor|multiclass|indices", re.I)
# A model with NMS inside does not give more rows than this for every photo.
_MOST_FINISHED_ROWS = 1000
# Nor does a model with NMS inside give many repeated boxes of one object.
_SAME_OBJECT = 0.7
_FEWEST_REPEATS = 3

_UNUSED = "N/A"
_CONFIDENT = 0.25


@dataclass(frozen=True)
class Reading:
    """A reading is one way to interpret a model's outputs."""

    layout: LayoutName
    output: Output
    class_names: tuple[str, ...]
    test_run: TestRun
    other_names: tuple[str, ...] | None = None
    """These are the names for another way in which the model may number its classes."""

    @property
    def format(self) -> Format:
        columns = self.output.columns or LAYOUTS[self.layout].columns
        return replace(self.test_run.format, columns=columns)

    @property
    def fits(self) -> bool:
        return LAYOUTS[self.layout].fits(
            [each.shape for each in self.test_run.raws[0]], self.format
        )

    def candidates(self, min_score: float = 0) -> list[Candidates]:
        """Return the boxes and classes that were found in each photo."""
        return [
            LAYOUTS[self.layout].read(raw, self.format, min_score) for raw in self.test_run.raws
        ]


def recognise(
    model: UnknownModel,
    runs: Runs,
    size: Size,
    names: tuple[str, ...],
    asked: LayoutName | None,
    given: Output,
) -> Reading:
    """Return the reading that fits the outputs.

    Raise InputError if none does, or it is in doubt. `asked` is the layout that the user named, and
    `given` is what the user said about the output.
    """
    if given.names:
        runs = _only(runs, given.names)
    if not all(np.isfinite(output).all() for each in runs.outputs for output in each.values()):
        raise InputError(
            "its output for a photo is not finite (NaN or infinity). Training has diverged, or "
            "float16 overflows; export an earlier checkpoint, or in float32"
        )
    fitting: list[LayoutName] = []
    # A layout with one output reads the model's first. Later ones are tried only if nothing fits.
    for single in ([0], range(1, len(runs.outputs[0]))):
        readings: dict[LayoutName, list[Reading]] = {}
        by_columns: dict[LayoutName, list[Reading]] = {}
        for layout in [asked] if asked else LAYOUTS:
            choices = _output_choices(model, runs, layout, single, bool(given.names))
            for class_names in _name_lists(names, layout):
                format = Format(size, len(class_names), LAYOUTS[layout].columns)
                for test_run in _test_runs(model, runs, layout, choices, format, bool(asked)):
                    if layout not in fitting:
                        fitting.append(layout)
                    known = LAYOUTS[layout].recognise(test_run)
                    found = known or _by_columns(Reading(layout, given, class_names, test_run))
                    if found:
                        output = _as_entry(layout, found, given, test_run, [*model.last_operators])
                        reading = Reading(layout, output, class_names, test_run)
                        if known:
                            readings.setdefault(layout, []).append(reading)
                        else:
                            by_columns.setdefault(layout, []).append(reading)
        readings = readings or by_columns
        if readings:
            break
    # One output of several, such as a count, can look like a classifier's.
    best = [each[0] if given.names else max(each, key=_merit) for each in readings.values()]
    most = max((len(reading.test_run.names) for reading in best), default=0)
    likely = [reading for reading in best if len(reading.test_run.names) == most]
    if not likely:
        raise InputError(_why_not(runs, fitting, len(names), asked))
    reading = _checked(likely[0], own_names=model.class_names() == names)
    if not asked and (len(likely) > 1 or not LAYOUTS[reading.layout].is_certain(reading.test_run)):
        raise InputError(
            f"its output {_shapes(runs)} can be read in more than one way. If it has {len(names)} "
            f"classes, say --layout {' or --layout '.join(reading.layout for reading in likely)}"
        )
    if reading.class_names == (*names, _UNUSED):
        reading = _with_unused_logit(reading, names)
    elif reading.class_names != names:
        note(f"It has other class numbers than the names given; using {_listed(reading)}")
    if not given.names:
        _tell_of_outputs(likely[0], readings[reading.layout], [*runs.outputs[0]])
    if box_columns(reading.format.columns)[0] == "y1" and not given.columns:
        note("Taking y before x in its boxes, as TensorFlow has them; --columns sets another order")
    return reading


def _only(runs: Runs, names: Sequence[str]) -> Runs:
    for name in names:
        if name not in runs.outputs[0]:
            raise InputError(f"--outputs: it has no '{name}'; {suggest(name, runs.outputs[0])}")
    return replace(runs, outputs=[{name: each[name] for name in names} for each in runs.outputs])


def _merit(reading: Reading) -> tuple[int, int, bool]:
    """Return a key that ranks the readings of one layout.

    The best reads the most outputs. Next it counts that the outputs have fitting names, and then
    that every class number is known.
    """
    names = reading.test_run.names
    words = LAYOUTS[reading.layout].output_words
    named = sum(bool(re.search(w, name, re.I)) for w, name in zip(words, names, strict=False))
    named -= sum(bool(_INTERMEDIATE.search(name)) for name in names)
    most = len(COCO_BY_ID if reading.class_names == COCO else reading.class_names)
    numbered = LAYOUTS[reading.layout].finished and reading.fits
    known = not numbered or all((found.classes <= most).all() for found in reading.candidates())
    return len(names), named, known


def _tell_of_outputs(taken: Reading, readings: Sequence[Reading], every: Sequence[str]) -> None:
    used = taken.test_run.names
    others = (each for each in readings if {*each.test_run.names} != {*used})
    if rival := next((each for each in others if _merit(each) == _merit(taken)), None):
        note(
            f"warning: reading its outputs {','.join(used)}, but {','.join(rival.test_run.names)} "
            "would fit as well. Choose with --outputs"
        )
    elif len(used) < len(every):
        note(f"Reading {','.join(used)} of its {len(every)} outputs; --outputs chooses others")


def _with_unused_logit(reading: Reading, names: tuple[str, ...]) -> Reading:
    """Decide which logit is unused, for a model that has one logit more than class names.

    RF-DETR is such a model. It leaves out the last logit, or the first if its data counted from 1.
    """
    from_one = (BACKGROUND, *names)
    fired = {int(n) for found in reading.candidates(_CONFIDENT) for n in found.classes}
    if len(names) in fired and 0 not in fired:
        note(f"It has one logit more than names, and uses the last; taking class 1 as '{names[0]}'")
        return replace(reading, class_names=from_one, other_names=reading.class_names)
    if 0 not in fired:
        note(
            "warning: it has one logit more than there are names, and we take the last for unused. "
            f"If its training data counted from 1, put '{BACKGROUND}' on the first line of the "
            "names file; --data finds that out"
        )
    return replace(reading, other_names=from_one)


def _listed(reading: Reading) -> str:
    return ", ".join(f"{n} {name}" for n, name in enumerate(reading.class_names[:3])) + ", ..."


def _name_lists(names: tuple[str, ...], layout: LayoutName) -> Iterator[tuple[str, ...]]:
    """Yield the names as given, and then with the extra classes that users often leave out."""
    yield names
    if layout == "ssd" and is_object(names[0]):
        yield BACKGROUND, *names
    if names == COCO and layout not in CLASSIFIER_LAYOUTS:
        yield COCO_BY_ID
    if layout == "detr-sigmoid":
        yield *names, _UNUSED


def _output_choices(
    model: UnknownModel, runs: Runs, layout: LayoutName, single: Sequence[int], use_all: bool
) -> list[tuple[str, ...]]:
    """Return each choice of outputs that the layout might read.

    `single` holds the positions to try if the layout reads only one output.
    """
    outputs = [*runs.outputs[0]][:_MAX_OUTPUTS]
    lone = [name for place, name in enumerate(outputs) if place in single]
    # An output of whole numbers is a count or a class number, and not scores. The same holds for an
    # output of one value that follows other outputs.
    lone = [name for name in lone if name == outputs[0] or runs.outputs[0][name].size > 1]
    lone = [name for name in lone if len(outputs) == 1 or name not in model.whole_outputs]
    choices: list[tuple[str, ...]] = []
    for count in LAYOUTS[layout].output_counts:
        if use_all and count != len(outputs):
            continue
        if count > 1:
            choices.extend(permutations(outputs, count))
        else:
            choices.extend((name,) for name in lone)
    return choices


def _test_runs(
    model: UnknownModel,
    runs: Runs,
    name: LayoutName,
    choices: Sequence[tuple[str, ...]],
    format: Format,
    asked: bool,
) -> Iterator[TestRun]:
    """Yield a test run for each choice of outputs whose shapes fit the layout."""
    layout = LAYOUTS[name]
    for names in choices:
        try:
            raws = [layout.for_image([each[n] for n in names], 0) for each in runs.outputs]
        except (IndexError, ValueError):  # An output has no batch axis, or no axis at all.
            continue
        if not (layout.finished or raws[0][0].size):
            continue
        if all(layout.fits_any([output.shape for output in raw], format) for raw in raws):
            operator = model.last_operators[names[0]]
            yield TestRun(raws, format, names, operator, model.from_tensorflow, asked)


def _by_columns(given: Reading) -> Output | None:
    """Return the boxes' units, if the user's columns fit the output, or else None.

    This is for columns in an order that the layout does not know.
    """
    if not given.output.columns:
        return None
    suits = ("score" in given.output.columns) == (given.layout == "end-to-end")
    if given.layout in CLASSIFIER_LAYOUTS or not suits or not given.fits:
        # A later check names the fault.
        return Output() if given.test_run.asked else None
    photos = given.candidates(-np.inf)
    if not all(are_scores(found.scores) for found in photos):
        return None
    return Output(units=units_of(np.concatenate([found.boxes for found in photos])))


def _as_entry(
    name: LayoutName, found: Output, given: Output, test_run: TestRun, all_names: list[str]
) -> Output:
    """Return the catalog's `output`, without the values that the layout assumes anyway."""
    layout = LAYOUTS[name]
    columns = given.columns or found.columns
    units = given.units or found.units
    return Output(
        names=() if [*test_run.names] == all_names else test_run.names,
        columns=() if columns == layout.columns else columns,
        units=None if units == layout.units else units,
    )


def _checked(reading: Reading, own_names: bool) -> Reading:
    """Return the reading with a name for each class number.

    Raise InputError if the columns do not fit, all scores are zero, or a class number has no name.
    """
    layout = LAYOUTS[reading.layout]
    names = reading.class_names
    test_run = reading.test_run
    if not reading.fits:
        count = len(reading.format.columns)
        raise InputError(f"--columns names {count} values, but its rows have others")
    numbered = layout.finished
    photos = reading.candidates()
    has_rows = not numbered or any(found.boxes.any() for found in photos)
    has_values = any(raw[0].any() for raw in test_run.raws)
    has_scores = any(found.scores.any() for found in photos)
    if has_rows and not (has_values and has_scores):
        raise InputError(
            "every score that it gives for a photo is 0, so it would never find anything. "
            "Quantizing does that when boxes in pixels and scores share one scale; leave the last "
            "layers in float, or import the float model and run infida models quantize"
        )
    if not numbered:
        return reading
    # TensorFlow's object detection API and EfficientDet count from 1. TFLite's models do not.
    efficientdet = reading.format.columns == EFFICIENTDET
    from_tensorflow = efficientdet or (test_run.from_tensorflow and reading.layout == "lists")
    from_one = efficientdet or (from_tensorflow and "detection_classes" in "".join(test_run.names))
    names = names_by_number(names, photos, from_tensorflow, from_one, own_names)
    shifted = (BACKGROUND, *names) if is_object(names[0]) else names[1:]
    output = reading.output.model_copy(update={"nms": _lacks_nms(reading) or None})
    return replace(
        reading, class_names=names, output=output, other_names=None if own_names else shifted
    )


def _lacks_nms(reading: Reading) -> bool:
    """Return whether the model seems to keep overlapping boxes of one object.

    Exports for DeepStream and for Qualcomm's chips pick each box's class, but keep every box.
    """
    rows = {len(found.scores) for found in reading.candidates()}
    if len(rows) == 1 and max(rows) > _MOST_FINISHED_ROWS:
        return True
    boxes = kept = 0
    for found in reading.candidates(_CONFIDENT):
        corners = replace(found, boxes=as_corners(found.boxes, reading.format.columns))
        boxes += len(found.scores)
        kept += len(suppress(corners, _SAME_OBJECT, MAX_DETECTIONS)[0].scores)
    return boxes - kept >= max(kept, _FEWEST_REPEATS * len(reading.test_run.raws))


def _shapes(runs: Runs) -> str:
    """Describe the outputs' shapes. If there are several, add the names that --outputs takes."""
    outputs = runs.outputs[0]
    shapes = []
    for name, output in outputs.items():
        shape = "×".join(map(str, output.shape))
        shapes.append(f"{shape} ({name})" if len(outputs) > 1 else shape)
    return " and ".join(shapes)


def _why_not(runs: Runs, fitting: list[LayoutName], classes: int, asked: LayoutName | None) -> str:
    output = f"its output {_shapes(runs)}"
    held = _classes_suggested(runs)
    first = next(iter(runs.outputs[0]))
    if fitting and not any(each[first].any() for each in runs.outputs):
        return (
            f"{output} holds nothing for the sample photos, so its form cannot be told. Give "
            "--photo with a picture of what it finds, or say --layout (and --columns) yourself"
        )
    if asked == "detr" and fitting:
        return (
            f"as layout detr, {output} makes no sense: it needs boxes in shares, and a last logit "
            "that marks the empty ones. With a sigmoid for each class, say --layout detr-sigmoid"
        )
    counted = f"{output} suggests {held} classes, but there are {classes} class names"
    if fitting:
        reason = (
            f"its output is shaped like layout {' or '.join(fitting)}, but the values are not: "
            "scores should lie in 0 to 1, and boxes be as docs/custom-models.md lists them. "
            "If a box's values have another order, give --columns"
        )
        if held not in (None, classes):
            reason += f". Also, {counted}"
        return reason
    if asked:
        return f"{output} is not layout {asked} with {classes} class names"
    if held:
        return counted
    return (
        f"{output} is in no known layout. Export it with box decoding and without masks or "
        "key points; for a Darknet model, import the cfg and weights themselves"
    )


def _classes_suggested(runs: Runs) -> int | None:
    shapes: list[tuple[int, ...]] = [output.shape[1:] for output in runs.outputs[0].values()]
    match shapes:
        case [shape] if shape and np.prod(shape) == max(shape):
            return max(shape)
        case [(rows, columns)] if min(rows, columns) > 4:
            return rows - 4 if rows < columns else columns - 5
        case [(n, *_, 4), (m, classes)] | [(m, classes), (n, *_, 4)] if n == m:
            return classes
    return None
