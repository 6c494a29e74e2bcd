"""`infida models profile`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from infida.cli.models import arguments
from infida.cli.models.report import measured_as_json, print_measured, warn_if_mixed_data
from infida_base.flags import AsJson, number
from infida_base.progress import note
from infida_models.storage.store import ModelStore


def profile(
    catalog: arguments.CatalogName = "yolov4",
    data: arguments.Data = None,
    images: arguments.CocoImages = None,
    family: arguments.Family = None,
    variants: arguments.Variants = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw accuracy against latency to this PNG, SVG or PDF.")
    ] = None,
    device: arguments.DeviceName = "auto",
    threads: arguments.Threads = None,
    fps_key: Annotated[
        str | None,
        typer.Option(help="The device's name under fps, for emulated nodes. Default: cpu or cuda."),
    ] = None,
    save_as: arguments.SaveAs = None,
    as_json: AsJson = False,
    tiles: Annotated[
        bool, typer.Option(help="With --data, also measure with tiles. That takes five runs more.")
    ] = True,
    max_overlap: Annotated[
        float | None, number("With --data, drop a box that overlaps a better one by more.", 0, 1)
    ] = None,
) -> None:
    """Measure speed, load time, memory and accuracy, and write them to the catalog."""
    from infida_models.authoring.checking import warn_if_implausible
    from infida_models.authoring.editing import editing
    from infida_models.authoring.measuring import profile_variant
    from infida_models.evaluation import plot as plotting
    from infida_models.evaluation.datasets import read_dataset
    from infida_models.runtime.devices import open_device

    source = arguments.open_catalog(catalog)
    store = ModelStore()
    target = arguments.destination(source, save_as)
    families = arguments.select(source, family, variants, store)
    if plot:
        plotting.check_plottable(plot)
    where = open_device(device, threads)
    samples = {key: read_dataset(data, each, images) for key, each in families.items() if data}
    paths = {key: [store.ensure(variant) for variant in each] for key, each in families.items()}
    measured = {
        key: [
            profile_variant(
                variant,
                path,
                where,
                samples.get(key),
                fps_key,
                tiles=tiles,
                max_overlap=max_overlap,
            )
            for variant, path in zip(families[key], paths[key], strict=True)
        ]
        for key in families
    }
    for key in samples:
        warn_if_implausible(measured[key], paths[key], where, samples[key])
    # Print the results first, so that the work is not lost if a file cannot be written.
    if as_json:
        listed = {key: measured_as_json(each) for key, each in measured.items()}
        print(json.dumps({"device": where.name, "threads": where.threads, "models": listed}))
    else:
        print_measured(measured, where.description)
    if target:
        arguments.copy_if_new(source, target)
        with editing(target) as draft:
            for key, results in measured.items():
                for result in results:
                    draft.update(key, result.variant, result.figures)
        warn_if_mixed_data(target, {key: draft.families[key] for key in measured})
    note(f"Wrote the figures to {target}" if target else "To keep the figures, add --save-as FILE")
    if plot:
        points = {key: [result.point for result in each] for key, each in measured.items()}
        plotting.plot(points, where.description, plot)
        note(f"Drew {plot}")
