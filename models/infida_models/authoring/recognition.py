"""Finding the layout of an unknown model's output.

Shapes are not enough (YOLOv5 and YOLOX have the same), so each layout also checks the values.
If that leaves a doubt, the user is asked.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.authoring.numbering import names_by_number
from infida_models.authoring.unknown_model import Runs, UnknownModel
from infida_models.catalog import CLASSIFIER_LAYOUTS, LayoutName, Output
from infida_models.labels import BACKGROUND, COCO, COCO_BY_ID, is_object
from infida_models.vision.decoding import Size
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.layouts.base import Candidates, Format, Trial
from infida_models.vision.layouts.boxes import are_scores, as_corners, units_of
from infida_models.vision.postprocessing import suppress

# Only so many outputs are tried in every order.
_MAX_OUTPUTS = 8
# With NMS inside, a model does not give this many rows for every photo, nor many repeated boxes.
_MOST_FINISHED_ROWS = 1000
_CONFIDENT, _SAME_OBJECT, _FEWEST_REPEATS = 0.25, 0.7, 3


@dataclass(frozen=True)
class Reading:
    """One way to read a model's outputs."""

    layout: LayoutName
    output: Output
    class_names: tuple[str, ...]
    trial: Trial

    @property
    def format(self) -> Format:
        columns = self.output.columns or LAYOUTS[self.layout].columns
        return replace(self.trial.format, columns=columns)

    @property
    def fits(self) -> bool:
        return LAYOUTS[self.layout].fits([each.shape for each in self.trial.raws[0]], self.format)

    def candidates(self, min_score: float = 0) -> list[Candidates]:
        """The boxes and classes in each photo."""
        return [LAYOUTS[self.layout].read(raw, self.format, min_score) for raw in self.trial.raws]


def recognise(
    model: UnknownModel,
    runs: Runs,
    size: Size,
    names: tuple[str, ...],
    asked: LayoutName | None,
    given: Output,
) -> Reading:
    """`asked` and `given` are what the user said about the output."""
    if not all(np.isfinite(output).all() for each in runs.outputs for output in each.values()):
        raise InputError(
            "its output for a photo is not finite (NaN or infinity). Training has diverged, or "
            "float16 overflows; export an earlier checkpoint, or in float32"
        )
    fitting: list[LayoutName] = []
    readings: dict[LayoutName, Reading] = {}
    by_columns: dict[LayoutName, Reading] = {}
    for layout in [asked] if asked else LAYOUTS:
        for class_names in _name_lists(names, layout):
            for trial in _trials(model, runs, layout, size, len(class_names), bool(asked)):
                fitting += [layout] * (layout not in fitting)
                known = LAYOUTS[layout].recognise(trial)
                if found := known or _by_columns(Reading(layout, given, class_names, trial)):
                    output = _as_entry(layout, found, given, trial, [*model.last_operators])
                    reading = Reading(layout, output, class_names, trial)
                    (readings if known else by_columns).setdefault(layout, reading)
    readings = readings or by_columns
    # One output of several, such as a count, can look like a classifier's.
    most = max((len(reading.trial.names) for reading in readings.values()), default=0)
    likely = [reading for reading in readings.values() if len(reading.trial.names) == most]
    if not likely:
        raise InputError(_why_not(runs, fitting, len(names), asked))
    reading = _checked(likely[0], own_names=model.class_names() == names)
    if not asked and (len(likely) > 1 or not LAYOUTS[reading.layout].is_certain(reading.trial)):
        raise InputError(
            f"its output {_shapes(runs)} can be read in more than one way. If it has {len(names)} "
            f"classes, say --layout {' or --layout '.join(reading.layout for reading in likely)}"
        )
    if reading.class_names != names:
        note(f"It has other class numbers than the names given; using {_listed(reading)}")
    return reading


def _listed(reading: Reading) -> str:
    return ", ".join(f"{n} {name}" for n, name in enumerate(reading.class_names[:3])) + ", ..."


def _name_lists(names: tuple[str, ...], layout: LayoutName) -> Iterator[tuple[str, ...]]:
    """The names as given, and with the classes that some models have and users leave out."""
    yield names
    if layout == "ssd" and is_object(names[0]):
        yield BACKGROUND, *names
    if names == COCO and layout not in CLASSIFIER_LAYOUTS:
        yield COCO_BY_ID


def _trials(
    model: UnknownModel, runs: Runs, name: LayoutName, size: Size, classes: int, asked: bool
) -> Iterator[Trial]:
    """Each choice of outputs whose shapes fit the layout."""
    layout, outputs = LAYOUTS[name], [*runs.outputs[0]][:_MAX_OUTPUTS]
    format = Format(size, classes, layout.columns)
    for count in layout.output_counts:
        for names in permutations(outputs, count) if count > 1 else [(outputs[0],)]:
            try:
                raws = [layout.for_image([each[n] for n in names], 0) for each in runs.outputs]
            except (IndexError, ValueError):  # An output has no batch axis, or no axis at all.
                continue
            if not (layout.finished or raws[0][0].size):
                continue
            if all(layout.fits_any([output.shape for output in raw], format) for raw in raws):
                operator = model.last_operators[names[0]]
                yield Trial(raws, format, names, operator, model.input.channels_last, asked)


def _by_columns(given: Reading) -> Output | None:
    """For the user's columns, in an order that the layout does not know: the boxes' units."""
    if not given.output.columns:
        return None
    suits = ("score" in given.output.columns) == (given.layout == "end-to-end")
    if given.layout in CLASSIFIER_LAYOUTS or not suits or not given.fits:
        # A later check names the fault.
        return Output() if given.trial.asked else None
    photos = given.candidates(-np.inf)
    if not all(are_scores(found.scores) for found in photos):
        return None
    return Output(units=units_of(np.concatenate([found.boxes for found in photos])))


def _as_entry(
    name: LayoutName, found: Output, given: Output, trial: Trial, all_names: list[str]
) -> Output:
    """The catalog's `output`, without what the layout assumes anyway."""
    layout = LAYOUTS[name]
    columns, units = given.columns or found.columns, given.units or found.units
    return Output(
        names=() if [*trial.names] == all_names else trial.names,
        columns=() if columns == layout.columns else columns,
        units=None if units == layout.units else units,
    )


def _checked(reading: Reading, own_names: bool) -> Reading:
    """Refuse scores that are all zero, and class numbers that have no name."""
    layout, names, trial = LAYOUTS[reading.layout], reading.class_names, reading.trial
    if not reading.fits:
        count = len(reading.format.columns)
        raise InputError(f"--columns names {count} values, but its rows have others")
    numbered, photos = layout.finished, reading.candidates()
    has_rows = not numbered or any(found.boxes.any() for found in photos)
    all_zero = not any(raw[0].any() for raw in trial.raws) or not any(
        f.scores.any() for f in photos
    )
    if has_rows and all_zero:
        raise InputError(
            "every score that it gives for a photo is 0, so it would never find anything. "
            "Quantizing does that when boxes in pixels and scores share one scale; leave the last "
            "layers in float, or import the float model and run infida models quantize"
        )
    if not numbered:
        return reading
    from_tensorflow = trial.channels_last and reading.layout == "lists"
    names = names_by_number(names, photos, from_tensorflow, own_names)
    output = reading.output.model_copy(update={"nms": _lacks_nms(reading) or None})
    return replace(reading, class_names=names, output=output)


def _lacks_nms(reading: Reading) -> bool:
    """Exports for DeepStream and Qualcomm's chips pick each box's class, but keep every box."""
    rows = {len(found.scores) for found in reading.candidates()}
    if len(rows) == 1 and max(rows) > _MOST_FINISHED_ROWS:
        return True
    boxes = kept = 0
    for found in reading.candidates(_CONFIDENT):
        corners = replace(found, boxes=as_corners(found.boxes, reading.format.columns))
        boxes, kept = boxes + len(found.scores), kept + len(suppress(corners, _SAME_OBJECT))
    return boxes - kept >= max(kept, _FEWEST_REPEATS * len(reading.trial.raws))


def _shapes(runs: Runs) -> str:
    return " and ".join("×".join(map(str, output.shape)) for output in runs.outputs[0].values())


def _why_not(runs: Runs, fitting: list[LayoutName], classes: int, asked: LayoutName | None) -> str:
    output, held = f"its output {_shapes(runs)}", _classes_suggested(runs)
    first = next(iter(runs.outputs[0]))
    if fitting and not any(each[first].any() for each in runs.outputs):
        return (
            f"{output} holds nothing for the sample photos, so its form cannot be told. Give "
            "--photo with a picture of what it finds, or say --layout (and --columns) yourself"
        )
    counted = f"{output} suggests {held} classes, but there are {classes} class names"
    if fitting:
        return (
            f"its output is shaped like layout {' or '.join(fitting)}, but the values are not: "
            "scores should lie in 0 to 1, and boxes be as docs/custom-models.md lists them. "
            "If a box's values have another order, give --columns"
        ) + (f". Also, {counted}" if held not in (None, classes) else "")
    if asked:
        return f"{output} is not layout {asked} with {classes} class names"
    return (
        counted
        if held
        else (
            f"{output} is in no known layout. Export it with box decoding and without masks or "
            "key points; for a Darknet model, import the cfg and weights themselves"
        )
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
