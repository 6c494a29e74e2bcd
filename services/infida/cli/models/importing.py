"""`infida models import`."""

import json
import tempfile
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from pydantic import ValidationError

from infida.cli.models import arguments
from infida.cli.models.report import (
    measured_as_json,
    print_fits,
    print_measured,
    size_of,
    warn_if_mixed_data,
    warn_if_off_scale,
)
from infida_base.errors import InputError
from infida_base.flags import AsJson
from infida_base.progress import note
from infida_models.catalog import (
    NAMED_PIXELS,
    Channels,
    Filter,
    LayoutName,
    Output,
    Resize,
    Units,
    Variant,
    parse_size,
)
from infida_models.labels import is_name
from infida_models.storage.store import ModelStore

_ODD = "Where the file does not say"


def import_model(
    files: Annotated[
        list[str],
        typer.Argument(
            help="A Darknet .cfg and .weights, or an .onnx file, each perhaps with a .names file; "
            "hf:OWNER/NAME[@REVISION] on Hugging Face, or a folder of such a model; or "
            "yolov4-tiny, yolov4 or detr-resnet-50 for the built-in ones."
        ),
    ],
    catalog: Annotated[Path, typer.Option(help="Add to this file, or create it.")] = Path(
        "catalog.yaml"
    ),
    family: Annotated[
        str, typer.Option(help="The family to join. Its variants stand in for each other.")
    ] = "custom",
    name: Annotated[
        str | None, typer.Option(help="The variant's name. Default: the file's, and the size.")
    ] = None,
    labels: Annotated[
        str | None, typer.Option(help="A file with one class name a line, or coco.")
    ] = None,
    sizes: Annotated[
        list[str] | None,
        typer.Option("--size", help="416 or 640x384 (width first). Each size makes a variant."),
    ] = None,
    data: arguments.Data = None,
    images: arguments.CocoImages = None,
    accuracy: Annotated[
        float | None, typer.Option(min=0, max=100, help="The accuracy in points, if you know it.")
    ] = None,
    replace: arguments.Replace = False,
    photo: Annotated[
        Path | None, typer.Option(help="Try the model on this picture.", show_default="a sample")
    ] = None,
    override_names: Annotated[
        bool,
        typer.Option("--override-names", help="Use your names, although the model has others."),
    ] = False,
    outputs: Annotated[
        str | None,
        typer.Option(
            help="The outputs to read, by name, as in boxes,scores,classes,count.",
            rich_help_panel=_ODD,
        ),
    ] = None,
    columns: Annotated[
        str | None,
        typer.Option(help="The order of a box's values, as in y1,x1,y2,x2.", rich_help_panel=_ODD),
    ] = None,
    box_units: Annotated[
        Units | None, typer.Option(help="Pixels or shares of the input.", rich_help_panel=_ODD)
    ] = None,
    filter: Annotated[
        Filter | None, typer.Option(help="How resizing smooths.", rich_help_panel=_ODD)
    ] = None,
    crop_share: Annotated[
        float | None,
        typer.Option(help="How much of the shorter side a crop keeps.", rich_help_panel=_ODD),
    ] = None,
    layout: Annotated[
        LayoutName | None, typer.Option(help="How to read the output.", rich_help_panel=_ODD)
    ] = None,
    resize: Annotated[
        Resize | None, typer.Option(help="How an image is made to fit.", rich_help_panel=_ODD)
    ] = None,
    channels: Annotated[
        Channels | None, typer.Option(help="The order of colours.", rich_help_panel=_ODD)
    ] = None,
    pixels: Annotated[
        Literal["0-1", "0-255", "-1-1", "imagenet", "caffe"] | None,
        typer.Option(
            help="The range of values: -1-1 is from −1 to 1. imagenet and caffe subtract a mean.",
            rich_help_panel=_ODD,
        ),
    ] = None,
    mean: Annotated[
        str | None, typer.Option(help="Subtract these, as in 0.5,0.5,0.5.", rich_help_panel=_ODD)
    ] = None,
    std: Annotated[
        str | None, typer.Option(help="Then divide by these.", rich_help_panel=_ODD)
    ] = None,
    device: arguments.DeviceName = "auto",
    threads: arguments.Threads = None,
    as_json: AsJson = False,
    export: Annotated[
        bool,
        typer.Option("--export", help="If a Hugging Face model has no ONNX file, make one."),
    ] = False,
    shaped: Annotated[
        bool | None,
        typer.Option(
            help="Let a detector's input follow each frame's proportions.",
            show_default="where that is safe",
            rich_help_panel=_ODD,
        ),
    ] = None,
    measured_on: Annotated[
        str | None, typer.Option(help="The data that --accuracy is from, such as COCO.")
    ] = None,
) -> None:
    """Add your own model to a catalog. With --data, measure and calibrate it as well."""
    from infida_models.authoring.checking import warn_if_implausible
    from infida_models.authoring.editing import CatalogEditor, editing
    from infida_models.authoring.importing import ImportOptions, stage, tried_on_data
    from infida_models.authoring.measuring import profile_variant
    from infida_models.evaluation.datasets import read_dataset
    from infida_models.runtime.devices import open_device

    if data and accuracy is not None:
        raise InputError("--data measures the accuracy; drop either it or --accuracy")
    if measured_on is not None and accuracy is None:
        raise InputError("--measured-on names the data behind --accuracy; give that too")
    family = family.strip()
    if not is_name(family) or len(family) > 100:
        raise InputError("--family needs a name of 1 to 100 visible characters")
    settings = _input_settings(resize, channels, pixels, mean, std)
    given = {"filter": filter, "crop_share": crop_share, "shaped": shaped}
    settings |= {key: value for key, value in given.items() if value is not None}
    output = _output(outputs, columns, box_units)
    options = ImportOptions(
        name,
        labels,
        _sizes(sizes or []),
        layout,
        settings,
        accuracy,
        output,
        override_names,
        photo,
        export,
        bool(data),
        measured_on,
    )
    arguments.check_not_built_in(catalog)
    before = CatalogEditor(catalog)
    measured = []
    where = open_device(device, threads) if data else None
    with tempfile.TemporaryDirectory() as scratch:
        staged = stage(files, options, Path(scratch))
        variants = [each.variant for each in staged]
        for variant in variants:
            before.check(family, variant, replace)
        if data and where:
            samples = read_dataset(data, variants, images)
            staged = [tried_on_data(each, where, samples) for each in staged]
            paths = [each.model or ModelStore().ensure(each.variant) for each in staged]
            measured = [
                profile_variant(each.variant, path, where, samples, calibrate=True)
                for each, path in zip(staged, paths, strict=True)
            ]
            warn_if_implausible(measured, paths, where, samples, any(e.guess for e in staged))
            variants = [each.variant for each in measured]
        with editing(catalog) as draft:
            added = [
                draft.add(family, variant, each.model, replace)
                for variant, each in zip(variants, staged, strict=True)
            ]
    if as_json:
        entries = [variant.model_dump(exclude={"class_names"}) for variant in added]
        result = {"catalog": str(catalog), "family": family, "variants": entries}
        print(json.dumps(result | {"measured": measured_as_json(measured)}))
    else:
        for variant in added:
            print(f"Added {variant.name} to '{family}' in {catalog}: {_description(variant)}")
        if where:
            print_measured({family: measured}, where.description)
            print_fits(family, {each.variant.name: each.fit for each in measured if each.fit})
    warn_if_off_scale(catalog, {family: draft.families[family]})
    warn_if_mixed_data(catalog, {family: draft.families[family]})
    if not data and not all(variant.accuracy for variant in added):
        note(
            "Its accuracy counts as 0 until you measure it: "
            f"infida models profile {catalog} --data LABELLED_IMAGES"
        )


def _output(outputs: str | None, columns: str | None, units: Units | None) -> Output:
    try:
        names = tuple(outputs.split(",")) if outputs else ()
        return Output(
            names=names, columns=tuple(columns.split(",")) if columns else (), units=units
        )
    except ValidationError as error:
        raise InputError(f"--{error.errors()[0]['msg'].removeprefix('Value error, ')}") from error


def _sizes(written: list[str]) -> list[tuple[int, int]]:
    try:
        return [parse_size(size) for text in written for size in text.split(",")]
    except ValueError as error:
        raise InputError(f"--size {error}") from error


def _input_settings(
    resize: str | None, channels: str | None, pixels: str | None, mean: str | None, std: str | None
) -> dict[str, Any]:
    given = {
        "resize": resize,
        "channels": channels,
        "mean": mean and mean.split(","),
        "std": std and std.split(","),
    }
    preset = NAMED_PIXELS[pixels] if pixels else {}
    return preset | {key: value for key, value in given.items() if value}


def _description(variant: Variant) -> str:
    spec = variant.preprocessing
    normalised = f", mean {spec.mean}, std {spec.std}" if spec.mean or spec.std else ""
    smoothing = f", {spec.filter} smoothing" if spec.filter != "none" else ""
    crop = f" to {spec.crop_share:.3g}" if spec.crop_share < 1 else ""
    shaped = ", shaped" if variant.framing.shaped else ""
    output = variant.output
    nms = "NMS added" if output.nms else ""
    details = ", ".join(filter(None, [" ".join(output.columns), output.units, nms]))
    boxes = f" ({details})" if details else ""
    return (
        f"{len(variant.reported_names)} classes, layout {variant.layout}{boxes}, "
        f"{size_of(variant)} ({spec.resize}{crop}{shaped}{smoothing}, {spec.channels}, "
        f"{spec.pixels}{normalised})"
    )
