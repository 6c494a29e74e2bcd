"""`infida models quantize`."""

import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from infida.cli.models import arguments
from infida.cli.models.report import fit_as_json, print_fits, warn_if_off_scale
from infida.cli.tables import print_table
from infida_base.errors import InputError
from infida_base.flags import AsJson
from infida_base.progress import note
from infida_models.storage.store import ModelStore

if TYPE_CHECKING:
    from infida_models.authoring.quantizing import Quantized
    from infida_models.evaluation.calibrating import Fit
    from infida_models.profiling.profiles import Profile


def quantize(
    catalog: arguments.CatalogName = "yolov4",
    data: arguments.Data = None,
    images: Annotated[
        Path | None,
        typer.Option(help="Calibrate on these images. Without --data, the loss is an estimate."),
    ] = None,
    family: arguments.Family = None,
    variants: arguments.Variants = None,
    replace: arguments.Replace = False,
    threads: arguments.Threads = None,
    save_as: arguments.SaveAs = None,
    as_json: AsJson = False,
    precision: Annotated[
        Literal["int8", "fp16"], typer.Option(help="int8 suits CPUs, and fp16 accelerators.")
    ] = "int8",
) -> None:
    """Add a static INT8 or a float16 form of each variant, and measure what it loses and gains."""
    from infida_models.authoring.editing import CatalogEditor, editing
    from infida_models.authoring.measuring import profile_variant
    from infida_models.authoring.quantizing import quantize_variant, smaller_form
    from infida_models.evaluation.datasets import read_dataset
    from infida_models.evaluation.footage import pictures_in
    from infida_models.profiling.profiles import measure
    from infida_models.runtime.devices import open_device

    source = arguments.open_catalog(catalog)
    store = ModelStore()
    target = arguments.destination(source, save_as)
    if not (data or images):
        raise InputError(
            "quantizing needs images like those you will send; give --data or --images"
        )
    families = arguments.select(source, family, variants, store)
    jobs = [(key, v) for key, each in families.items() for v in each if v.precision == "float"]
    if not jobs:
        raise InputError("those variants are quantized already; choose a float one")
    # A copy of a built-in catalog is new, so nothing of the user's is overwritten there.
    replace = replace or target != source.path
    before = CatalogEditor(source.path)
    for key, variant in jobs:
        before.check(key, smaller_form(variant, precision), replace)
    samples = {key: read_dataset(data, each, images) for key, each in families.items() if data}
    cpu = open_device("cpu", threads)
    made = []
    rows = []
    fits: dict[str, dict[str, Fit]] = {key: {} for key in families}
    with tempfile.TemporaryDirectory() as scratch:
        for key, variant in jobs:
            path = store.ensure(variant)
            folder = Path(tempfile.mkdtemp(dir=scratch))
            seen = pictures_in(images) if images else [sample.image for sample in samples[key]]
            result = quantize_variant(variant, path, cpu, seen, samples.get(key), folder, precision)
            measured = profile_variant(result.variant, result.model, cpu, None)
            made.append((key, measured.variant, result.model))
            if result.fit:
                fits[key][result.variant.name] = result.fit
            rows.append(
                _row(key, result, measure(variant, path, cpu, fresh=True), measured.profile)
            )
        _report(rows, f"{precision.upper()} on {cpu.description}", as_json)
        if not as_json:
            for key in fits:
                print_fits(key, fits[key])
        if target:
            arguments.copy_if_new(source, target)
            with editing(target) as draft:
                for key, variant, model in made:
                    draft.add(key, variant, model, replace)
            warn_if_off_scale(target, {key: draft.families[key] for key in families})
    note(f"Added them to {target}" if target else "To keep these variants, add --save-as FILE")


def _row(family: str, result: "Quantized", before: "Profile", after: "Profile") -> dict[str, Any]:
    return {
        "family": family,
        "name": result.variant.name,
        "accuracy": result.variant.accuracy,
        "loss": round(result.before - result.after, 2),
        "labelled": result.labelled,
        "inference_ms": after.inference_ms,
        "speedup": round(before.inference_ms / after.inference_ms, 2),
        "memory_mb": after.memory_mb,
        **fit_as_json(result.fit),
    }


def _report(rows: list[dict[str, Any]], title: str, as_json: bool) -> None:
    if as_json:
        print(json.dumps({"variants": rows}))
        return
    loss = ">points lost" if rows[0]["labelled"] else ">% unlike float"
    headers = ("variant", ">accuracy", loss, ">ms", ">speed-up", ">MB")
    keys = ("accuracy", "loss", "inference_ms", "speedup", "memory_mb")
    cells = [(row["name"], *(f"{row[key]:.1f}" for key in keys)) for row in rows]
    print_table(headers, cells, title)
