"""`infida models list`."""

import json

from infida.cli.models.arguments import CatalogName, open_catalog
from infida.cli.models.report import size_of
from infida.cli.tables import print_table
from infida_base.errors import InputError
from infida_base.flags import AsJson
from infida_models.catalog import Variant
from infida_models.storage.store import ModelStore

_ADVICE = {
    "on demand": "built when first needed",
    "not pulled": "needs infida models pull",
    "missing": "its file is missing",
    "changed": "its file differs from the recorded sha256",
    "emulated": "figures only, for emulation",
}


def list_models(catalog: CatalogName = "yolov4", as_json: AsJson = False) -> None:
    """Show a catalog's variants, and which of them are on this machine."""
    families = open_catalog(catalog).families
    store = ModelStore()
    if as_json:
        listed = {
            family: [
                variant.model_dump(exclude={"class_names"})
                | {"kind": variant.kind, "status": _status(variant, store)}
                for variant in variants
            ]
            for family, variants in families.items()
        }
        print(json.dumps({"models": listed}))
        return
    for family, variants in families.items():
        real = next((variant for variant in variants if variant.runnable), None)
        title = f"{family}: {real.kind}, {len(real.reported_names)} classes" if real else family
        statuses = (_status(variant, store) for variant in variants)
        rows = [
            (v.name, f"{v.accuracy:.1f}", size_of(v), v.precision, _ADVICE.get(status, status))
            for v, status in zip(variants, statuses, strict=True)
        ]
        print_table(("variant", ">accuracy", "input", "precision", "status"), rows, title)


def _status(variant: Variant, store: ModelStore) -> str:
    if not variant.runnable:
        return "emulated"
    try:
        if store.locate(variant):
            return "ready"
    except InputError:
        return "changed"
    if not variant.built_in:
        return "missing"
    return "on demand" if store.obtainable(variant) else "not pulled"
