"""`infida models calibrate`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from infida.cli.models import arguments
from infida.cli.models.report import fit_as_json, print_fits, warn_if_off_scale
from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.flags import AsJson
from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.scales import gives_chances
from infida_models.storage.store import ModelStore

if TYPE_CHECKING:
    from infida_models.evaluation.calibrating import Fit


def calibrate(
    catalog: arguments.CatalogName = "yolov4",
    data: Annotated[
        Path | None, typer.Option(help="Labelled images, in any form that profile reads.")
    ] = None,
    images: Annotated[
        Path | None,
        typer.Option(help="Without --data: match another variant's scores on these images."),
    ] = None,
    match: Annotated[
        str | None,
        typer.Option(help="The variant to match. Default: the most accurate calibrated one."),
    ] = None,
    family: arguments.Family = None,
    variants: arguments.Variants = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the reliability plot to this PNG, SVG or PDF.")
    ] = None,
    device: arguments.DeviceName = "auto",
    threads: arguments.Threads = None,
    save_as: arguments.SaveAs = None,
    as_json: AsJson = False,
) -> None:
    """Put a family's scores on one scale, where a score is the chance of being right."""
    from infida_models.authoring.calibrating import with_labels, without_labels
    from infida_models.authoring.editing import editing
    from infida_models.evaluation.datasets import read_dataset
    from infida_models.evaluation.footage import pictures_in
    from infida_models.evaluation.plot import check_plottable
    from infida_models.evaluation.reliability_plot import plot_reliability
    from infida_models.runtime.devices import open_device

    source = arguments.open_catalog(catalog)
    store = ModelStore()
    target = arguments.destination(source, save_as)
    if not (data or images):
        raise InputError("give labelled images with --data, or images without labels with --images")
    if data and match:
        raise InputError("--match is for images without labels; drop either it or --data")
    families = arguments.select(source, family, variants, store)
    if plot:
        check_plottable(plot)
    where = open_device(device, threads)
    fits: dict[str, dict[str, Fit]] = {}
    for key, chosen in families.items():
        if data:
            fits[key] = with_labels(chosen, read_dataset(data, chosen, images), where)
        elif images:
            reference = _reference(key, source.families[key], match, store)
            others = _to_match(chosen, reference, named=bool(variants))
            fits[key] = without_labels(others, reference, pictures_in(images), where)
    _report(fits, as_json)
    if target:
        arguments.copy_if_new(source, target)
        with editing(target) as draft:
            for key, each in fits.items():
                for variant in (v for v in families[key] if v.name in each):
                    draft.update(key, variant, {"calibration": each[variant.name].calibration})
        warn_if_off_scale(target, {key: draft.families[key] for key in fits})
    note(f"Wrote them to {target}" if target else "To keep the calibrations, add --save-as FILE")
    if plot:
        prefix = {key: f"{key}: " if len(fits) > 1 else "" for key in fits}
        named = {prefix[key] + name: fit for key in fits for name, fit in fits[key].items()}
        plot_reliability(named, plot)
        note(f"Drew {plot}")


def _reference(key: str, family: Sequence[Variant], name: str | None, store: ModelStore) -> Variant:
    real = {variant.name: variant for variant in family if variant.runnable}
    if name is None:
        at_hand = [v for v in real.values() if not v.built_in or store.obtainable(v)]
        return max(at_hand or real.values(), key=lambda v: (gives_chances(v), v.accuracy))
    if name not in real:
        raise InputError(f"family '{key}' has no variant '{name}'; {suggest(name, real)}")
    return real[name]


def _to_match(chosen: Sequence[Variant], reference: Variant, named: bool) -> list[Variant]:
    """Return the variants whose scores are to be matched to the reference.

    Matching is less exact than a fit to labels. So it replaces such a fit only if the user has
    named the variant.
    """

    def settled(variant: Variant) -> bool:
        matched = variant.calibration and variant.calibration.matched_to
        return gives_chances(variant) and not (matched or named)

    others = [v for v in chosen if v.name != reference.name and not settled(v)]
    if not others:
        raise InputError(
            f"there is no other variant without a calibration to match to {reference.name}; "
            "choose with --variant and --match, or give labelled images with --data"
        )
    return others


def _report(fits: dict[str, dict[str, "Fit"]], as_json: bool) -> None:
    if as_json:
        listed = {
            key: [{"name": name, **fit_as_json(fit)} for name, fit in each.items()]
            for key, each in fits.items()
        }
        print(json.dumps({"models": listed}))
        return
    for key, each in fits.items():
        print_fits(key, each)
