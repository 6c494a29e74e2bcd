"""Turning a user's model files into tested variants. The catalog is not changed here."""

import math
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import onnx
from google.protobuf.message import DecodeError
from pydantic import ValidationError

from infida_base.errors import InputError
from infida_base.files import refuse_failed_download, sha256_of
from infida_base.progress import note
from infida_models.authoring.checking import report_on_photo
from infida_models.authoring.graph import unzip_scores
from infida_models.authoring.hub.fetching import Published, fetch
from infida_models.authoring.hub.repository import is_repository
from infida_models.authoring.input_settings import input_settings
from infida_models.authoring.photos import Photo, photos_for_test_runs
from infida_models.authoring.recognition import recognise
from infida_models.authoring.settling import Guess, settled, tell_of
from infida_models.authoring.shaping import framed_for_data, shaped_if_safe
from infida_models.authoring.unknown_model import UnknownModel
from infida_models.catalog import (
    LayoutName,
    Output,
    Variant,
    built_in_catalogs,
    family_conflict,
    load_catalog,
)
from infida_models.darknet.cfg import read_cfg
from infida_models.darknet.conversion import convert, trace
from infida_models.evaluation.samples import Sample
from infida_models.labels import COCO, comparable
from infida_models.names_files import read_class_names
from infida_models.releases import RELEASES
from infida_models.runtime.devices import Device
from infida_models.runtime.sessions import explain
from infida_models.vision.framing import Size

_ROLES = {
    ".cfg": "cfg",
    ".weights": "weights",
    ".backup": "weights",
    ".onnx": "onnx",
    **dict.fromkeys(
        (".names", ".txt", ".list", ".labels", ".yaml", ".yml", ".json", ".pbtxt"), "labels"
    ),
}
_INT8_OPERATORS = {"DequantizeLinear", "QLinearConv", "ConvInteger"}
_USAGE = (
    "give a .cfg and its .weights, or one .onnx file, or hf:OWNER/NAME or a folder of such a "
    f"model, or one of {', '.join(RELEASES)}"
)


@dataclass(frozen=True)
class ImportOptions:
    """These options are what the user said about a model. Everything else is detected."""

    name: str | None = None
    labels: str | None = None
    sizes: Sequence[Size] = ()
    layout: LayoutName | None = None
    input: Mapping[str, Any] = field(default_factory=dict)
    accuracy: float | None = None
    output: Output = field(default_factory=Output)
    override_names: bool = False
    photo: Path | None = None
    export: bool = False
    has_data: bool = False
    """This is true if labelled images will settle what has to be guessed; see `tried_on_data`."""
    measured_on: str | None = None


@dataclass(frozen=True)
class ImportedModel:
    variant: Variant
    model: Path | None
    """This ONNX file is still in the scratch folder. A built-in model has none."""
    guess: Guess | None = None
    """This is None if the model's files describe its input, as Darknet's and Hugging Face's do."""
    photo: Photo | None = None


def stage(sources: Sequence[str], options: ImportOptions, scratch: Path) -> list[ImportedModel]:
    """Convert and try the model in the folder `scratch`. Return one variant for each size."""
    if len(sources) == 1 and sources[0] in RELEASES:
        return _built_in(sources[0], options)
    files = _by_role(sources)
    if "labels" in files and options.labels:
        raise InputError(f"class names are given twice: {files['labels']} and --labels")
    labels = files.pop("labels", options.labels)
    names = read_class_names(labels) if labels else None
    if files.keys() not in ({"cfg", "weights"}, {"onnx"}, {"repository"}):
        raise InputError(_USAGE)
    if options.export and "repository" not in files:
        raise InputError("--export is for hf:OWNER/NAME, or a folder of such a model")
    photos = photos_for_test_runs(options.photo)
    if "cfg" in files:
        staged = _darknet(Path(files["cfg"]), Path(files["weights"]), names, options, scratch)
    else:
        (source,) = files.values()
        published = None
        try:
            if "repository" in files:
                published = fetch(source, scratch, options.export, bool(names))
            staged = _onnx(Path(source), published, names, options, photos, scratch)
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
    staged = [replace(each, photo=photos[0]) for each in staged]
    staged = [_shaped(each, options) for each in staged]
    for each in staged:
        if each.guess and not options.has_data:
            tell_of(each.guess, each.variant)
        if each.model and not (each.guess and options.has_data):
            report_on_photo(each.variant, each.model, photos[0])
    return staged


def tried_on_data(
    staged: ImportedModel, device: Device, samples: Sequence[Sample]
) -> ImportedModel:
    """Return the model with the settings that do best on `samples`."""
    variant, model, photo = staged.variant, staged.model, staged.photo
    if not (model and photo):
        return staged
    if staged.guess:
        variant = settled(variant, staged.guess, model, device, samples)
        report_on_photo(variant, model, photo)
        variant = shaped_if_safe(variant, model, photo)
    return replace(staged, variant=framed_for_data(variant, model, photo, device, samples))


def _shaped(staged: ImportedModel, options: ImportOptions) -> ImportedModel:
    # If labelled images will settle how the model resizes, this has to wait for them.
    if not (staged.model and staged.photo) or (staged.guess and options.has_data):
        return staged
    return replace(staged, variant=shaped_if_safe(staged.variant, staged.model, staged.photo))


def _by_role(sources: Sequence[str]) -> dict[str, str]:
    files: dict[str, str] = {}
    for source in sources:
        path = Path(source)
        role = "repository" if is_repository(source) else _ROLES.get(path.suffix.lower())
        if role not in ("labels", "repository") and (role or path.exists()):
            refuse_failed_download(path)
        if role is None or role in files:
            raise InputError(f"cannot tell what to do with {path}; {_USAGE}")
        files[role] = source
    return files


def _variant(
    stem: str, size: Size, names: tuple[str, ...], options: ImportOptions, **values: Any
) -> Variant:
    name = options.name or stem
    if len(set(options.sizes)) > 1 or not options.name:
        name += f"-{size[0]}p" if size[0] == size[1] else f"-{size[0]}x{size[1]}"
    values["input"] = {"size": size, **values.get("input", {})}
    try:
        stated = {"accuracy": options.accuracy or 0, "measured_on": options.measured_on}
        variant = Variant.model_validate({"name": name} | stated | values)
    except ValidationError as error:
        fault = error.errors()[0]
        reason = fault["msg"].removeprefix("Value error, ")
        raise InputError(f"{'.'.join(map(str, fault['loc']))}: {reason}") from error
    variant = variant.placed(Path(), names)
    if wrong := family_conflict(variant, []):
        raise InputError(wrong[1])
    return variant


def _stored(model: Path) -> dict[str, str]:
    return {"file": model.name, "sha256": sha256_of(model)}


def _built_in(release: str, options: ImportOptions) -> list[ImportedModel]:
    if options.labels or options.layout or options.input.keys() - {"shaped"}:
        raise InputError(
            f"{release} is built in: only its sizes, name and accuracy can be set, and --shaped"
        )
    published = {
        variant.preprocessing.size: variant
        for variant in load_catalog(built_in_catalogs()["coco"]).families["coco"]
        if variant.built_in == release and variant.precision == "float"
    }
    staged = []
    for size in dict.fromkeys(options.sizes or [(416, 416)]):
        if size[0] % 32 or size[1] % 32:
            raise InputError(f"{release} needs sizes that are multiples of 32")
        nearest = min(
            published, key=lambda other: abs(math.log(math.prod(other) / math.prod(size)))
        )
        values: dict[str, Any] = {
            "calibration": published[nearest].calibration,
            "input": options.input,
        }
        if options.accuracy is None and size in published:
            values |= published[size].model_dump(include={"accuracy", "measured_on"})
        variant = _variant(release, size, COCO, options, built_in=release, **values)
        staged.append(ImportedModel(variant, None))
    return staged


def _darknet(
    cfg_path: Path,
    weights: Path,
    names: tuple[str, ...] | None,
    options: ImportOptions,
    scratch: Path,
) -> list[ImportedModel]:
    cfg = read_cfg(cfg_path)
    sizes = list(dict.fromkeys(options.sizes or [cfg.size]))
    # Tracing checks the cfg, so every size is traced before any is converted.
    traces = [trace(cfg, size) for size in sizes]
    graph, head = traces[-1]
    if options.layout or options.output != Output():
        raise InputError(
            "--layout, --outputs, --columns and --box-units are for ONNX files; a cfg says what "
            "its output is"
        )
    if names is None:
        raise InputError(f"give the {head.classes} class names: a .names file, or --labels coco")
    if len(names) != head.classes:
        raise InputError(
            f"{cfg_path} has {head.classes} classes, but there are {len(names)} class names"
        )
    settings: dict[str, Any] = {"channels": "grey"} if graph.image.channels == 1 else {}
    if not head.rows:
        settings["resize"] = "crop"
    elif cfg.net.flag("letter_box"):
        settings |= {"resize": "letterbox", "fill": 128}
    kinds = {block.values.get("nms_kind", "default") for block in cfg.layers}
    for kind in sorted(kinds - {"default", "greedynms"}):
        note(f"nms_kind={kind} is not used: overlapping boxes are dropped by plain greedy NMS")
    values = {"input": {**settings, **options.input}}
    layout = "yolov5" if head.rows else "probabilities"
    stem = re.sub(r"_(best|final|last)$", "", weights.stem)
    staged = []
    for size in sizes:
        note(f"Converting {weights.name} at {size[0]}x{size[1]}")
        model = scratch / f"{size[0]}x{size[1]}.onnx"
        onnx.save(convert(cfg, weights, size), model)
        variant = _variant(stem, size, names, options, layout=layout, **values, **_stored(model))
        staged.append(ImportedModel(variant, model))
    return staged


def _onnx(
    path: Path,
    published: Published | None,
    names: tuple[str, ...] | None,
    options: ImportOptions,
    photos: Sequence[Photo],
    scratch: Path,
) -> list[ImportedModel]:
    file = scratch / "model.onnx"
    staged = []
    try:
        graph = _copy_whole(published.model if published else path, file)
        if (zipped := unzip_scores(graph.graph)) is not None:
            onnx.helper.set_model_props(
                graph,
                {"names": repr(zipped)} | {each.key: each.value for each in graph.metadata_props},
            )
            onnx.save(graph, file)
        quantized = _INT8_OPERATORS.intersection(node.op_type for node in graph.graph.node)
        model = UnknownModel(graph)
        declared = (published and published.class_names) or model.class_names()
        names = _class_names(names, declared, options.override_names)
        if published:
            options = _completed(options, published, model)
        for size in model.sizes(list(dict.fromkeys(options.sizes))):
            runs = model.run(size, [photo.content for photo in photos])
            reading = recognise(model, runs, size, names, options.layout, options.output)
            settings, guess = input_settings(model, reading, runs, options.input, options.has_data)
            if options.output.columns:
                guess = replace(guess, fixed=guess.fixed | {"columns"})
            variant = _variant(
                published.stem if published else path.stem,
                size,
                reading.class_names,
                options,
                layout=reading.layout,
                output=reading.output,
                input=settings,
                precision="int8" if quantized else "float",
                **_stored(file),
                **(published.origin if published else {}),
            )
            described = published and published.input
            staged.append(ImportedModel(variant, file, None if described else guess))
    except InputError:
        raise
    except Exception as error:  # An unusual graph can make any step fail, in any way.
        raise InputError(f"cannot make sense of this model: {explain(error)}") from error
    return staged


def _completed(options: ImportOptions, published: Published, model: UnknownModel) -> ImportOptions:
    """Return the options, with the repository's settings wherever the user gave none."""
    settings = dict(published.input)
    size = settings.pop("size", None)
    one_size = model.input.width and model.input.height
    if settings.get("resize") == "fit" and (options.sizes or one_size):
        settings["resize"] = "stretch"
    if options.input.get("resize", settings.get("resize")) != settings.get("resize"):
        # The published share belongs to the published way of resizing.
        settings.pop("crop_share", None)
    if "pixels" in options.input:
        settings = {key: value for key, value in settings.items() if key not in ("mean", "std")}
    return replace(
        options,
        sizes=options.sizes or ([size] if size and not one_size else []),
        layout=options.layout or published.layout,
        input={**settings, **options.input},
    )


def _class_names(
    given: tuple[str, ...] | None, declared: tuple[str, ...] | None, override: bool
) -> tuple[str, ...]:
    if not given or not declared:
        names = given or declared
        if not names:
            raise InputError("it does not name its classes; give --labels FILE, or --labels coco")
        return names
    if override:
        return given
    if len(given) != len(declared):
        raise InputError(f"it has {len(declared)} classes, but there are {len(given)} names")
    for number, (ours, own) in enumerate(zip(given, declared, strict=True)):
        # Training without names leaves placeholders in the metadata.
        placeholders = str(number), f"class{number}", f"label {number}"
        if comparable(own) not in (comparable(ours), *placeholders):
            shown = ", ".join(declared[:8])
            if len(declared) > 8:
                shown += ", ..."
            raise InputError(
                f"its own names are {shown}, so "
                f"class {number} is '{own}' and not '{ours}'. Leave out the names file, or add "
                "--override-names if the file is right"
            )
    return given


def _copy_whole(path: Path, target: Path) -> onnx.ModelProto:
    """Copy the model as one file, which nodes can pass to each other."""
    try:
        model = onnx.load(path, "protobuf", load_external_data=False)
    except DecodeError as error:
        raise InputError("this is not an ONNX model, or it is cut off; fetch it again") from error
    if not any(map(onnx.external_data_helper.uses_external_data, model.graph.initializer)):
        shutil.copyfile(path, target)
        return model
    try:
        onnx.load_external_data_for_model(model, str(path.parent))
        onnx.save(model, target)
    except (OSError, ValueError, onnx.checker.ValidationError) as error:
        raise InputError(f"cannot take in the weights that lie beside it: {error}") from error
    return model
