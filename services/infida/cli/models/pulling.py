"""`infida models pull`."""

from pathlib import Path
from typing import Annotated

import typer

from infida.cli.models.arguments import open_catalog
from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.releases import DETR, FULL, RELEASES, TINY, Release
from infida_models.storage.store import ModelStore

_NAMES = {"tiny": TINY, "full": FULL, "detr": DETR} | RELEASES


def pull(
    model: Annotated[
        str | None,
        typer.Argument(
            help="YOLOv4's tiny (24 MB) or full (258 MB), or detr (167 MB).",
            show_default="tiny and full",
        ),
    ] = None,
    files: Annotated[
        list[Path] | None,
        typer.Option("--from", help="Take official weights from this file, not from the network."),
    ] = None,
) -> None:
    """Fetch official weights, check them, and build the built-in variants."""
    if model is not None and model not in _NAMES:
        raise InputError(f"there is no model '{model}' to pull; {suggest(model, _NAMES)}")
    store = ModelStore()
    if files:
        # --from must not download. INT8 needs the sample photo, so it is built later.
        for release in [store.adopt(path) for path in files]:
            _build(store, release, ("float",))
        return
    first = _NAMES[model or "tiny"]
    store.pull(first)
    _build(store, first, ("float", "int8"))
    if model is None:
        try:
            store.pull(FULL)
        except InputError as error:
            note(f"Full YOLOv4 was not pulled: {error}")
            print("The tiny variants are ready, and networks run with those alone.")
        else:
            _build(store, FULL, ("float",))


def _build(store: ModelStore, release: Release, precisions: tuple[str, ...]) -> None:
    variants = [
        variant
        for variant in open_catalog("coco").families["coco"]
        if variant.built_in == release.name and variant.precision in precisions
    ]
    for variant in variants:
        store.ensure(variant)
    print(f"Ready in {store.models_dir}: {', '.join(variant.name for variant in variants)}")
