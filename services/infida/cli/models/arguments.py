"""The arguments that several `infida models` commands share, and what they select."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.files import replacing
from infida_base.progress import note
from infida_models.catalog import Catalog, Variant, built_in_catalogs, load_catalog
from infida_models.device_names import DEVICE_CHOICES
from infida_models.storage.store import ModelStore

CatalogName = Annotated[
    str, typer.Argument(metavar="[CATALOG]", help="A catalog file, or a built-in one's name.")
]
Family = Annotated[str | None, typer.Option(help="Take only this family.")]
Variants = Annotated[
    list[str] | None, typer.Option("--variant", help="Take only this variant. Can be repeated.")
]
Data = Annotated[
    Path | None,
    typer.Option(
        help="Measure accuracy on these labelled images: COCO JSON, YOLO text or Pascal VOC (a "
        "folder, data.yaml or obj.data), a video with MOTChallenge's labels, or, for a "
        "classifier, one folder for each class."
    ),
]
CocoImages = Annotated[
    Path | None,
    typer.Option("--images", help="The images or the video, if they are not beside the labels."),
]
DeviceName = Annotated[str, typer.Option("--device", help=f"Measure on {DEVICE_CHOICES}.")]
Threads = Annotated[
    int | None,
    typer.Option(min=1, max=1024, help="Threads for one inference. Default: all usable cores."),
]
SaveAs = Annotated[
    Path | None,
    typer.Option(help="A built-in catalog cannot change: write the result to this new file."),
]
Replace = Annotated[bool, typer.Option("--replace", help="Overwrite variants of the same name.")]


def open_catalog(name: str) -> Catalog:
    built_in = built_in_catalogs()
    if Path(name).is_file():
        check_not_built_in(Path(name))
        return load_catalog(Path(name))
    if name in built_in:
        return load_catalog(built_in[name])
    raise InputError(f"'{name}' is no file and no built-in catalog; {suggest(name, built_in)}")


def destination(catalog: Catalog, save_as: Path | None) -> Path | None:
    """Return the file that results go to, or None for a built-in catalog without `save_as`."""
    if catalog.path not in built_in_catalogs().values():
        if save_as:
            raise InputError(f"--save-as is for built-in catalogs; {catalog.path} changes in place")
        return catalog.path
    if save_as and save_as.exists():
        raise InputError(f"{save_as} exists already; give it as the catalog, or choose a new name")
    if save_as:
        check_not_built_in(save_as)
    return save_as


def check_not_built_in(path: Path) -> None:
    """Refuse a new file that would hide a built-in catalog, and warn of one that does."""
    if (name := str(path)) not in built_in_catalogs():
        return
    if not path.exists():
        raise InputError(
            f"'{name}' is a built-in catalog, which cannot change, and a file of that name would "
            f"hide it. Name a file such as {name}.yaml. To start from the built-in models, first "
            f"run infida models profile {name} --save-as {name}.yaml"
        )
    note(f"warning: the file {name} hides the built-in catalog of that name")


def copy_if_new(catalog: Catalog, target: Path) -> None:
    if not target.exists():
        with replacing(target) as scratch:
            shutil.copyfile(catalog.path, scratch)


def select(
    catalog: Catalog, family: str | None, names: Sequence[str] | None, store: ModelStore
) -> dict[str, list[Variant]]:
    """Return the runnable variants that the arguments ask for, by family."""
    if family is not None and family not in catalog.families:
        raise InputError(f"there is no family '{family}'; {suggest(family, catalog.families)}")
    families = {key: each for key, each in catalog.families.items() if family in (None, key)}
    known = [variant.name for variants in families.values() for variant in variants]
    for name in names or ():
        if name not in known:
            raise InputError(f"there is no variant '{name}'; {suggest(name, known)}")
    chosen: dict[str, list[Variant]] = {}
    unpulled = []
    for key, variants in families.items():
        for variant in variants:
            if not variant.runnable or (names and variant.name not in names):
                continue
            if variant.built_in and not names and not store.obtainable(variant):
                unpulled.append(variant.name)
            else:
                chosen.setdefault(key, []).append(variant)
    if unpulled:
        note(f"Leaving out {', '.join(unpulled)} until infida models pull has got their weights")
    if not chosen:
        raise InputError(f"{catalog.path} has no such variant with a real model; import one first")
    return chosen
