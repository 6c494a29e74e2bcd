"""The ConfigMap that gives Kubernetes pods the user's files, with the paths that a pod sees."""

import base64
import gzip
import json
from typing import Any

from infida.deploy.plan import Plan, as_yaml
from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.catalog import VERSION as CATALOG_VERSION

NAME = "infida-network"
MODELS = "/models"
# `kubectl apply` keeps a copy of the whole object in an annotation, and those may have 256 KiB.
_MOST_APPLIED_BYTES = 250 << 10
_MOST_BYTES = 1 << 20


def config_map(plan: Plan, labels: dict[str, str]) -> dict[str, Any]:
    network = plan.network.spec.model_dump(mode="json", exclude_none=True)
    files = {"network.yaml": network}
    if plan.has_own_catalog:
        network["catalog"] = "catalog.yaml"
        files["catalog.yaml"] = _catalog(plan)
    texts = {name: as_yaml(content) for name, content in files.items()}
    authority = {"ca.pem": plan.authority} if plan.authority else {}
    head = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": NAME, "labels": labels}}
    if len(json.dumps(plain := head | {"data": texts | authority})) <= _MOST_APPLIED_BYTES:
        return plain
    # A node reads a packed file like any other.
    packed = {name: gzip.compress(text.encode(), mtime=0) for name, text in texts.items()}
    if sum(map(len, packed.values())) > _MOST_BYTES:
        raise InputError("the network does not fit a ConfigMap; let the shops follow a URL")
    encoded = {name: base64.b64encode(data).decode() for name, data in packed.items()}
    small = head | {"binaryData": encoded} | ({"data": authority} if authority else {})
    if len(json.dumps(small)) > _MOST_APPLIED_BYTES:
        note("warning: this network is so large that it needs 'kubectl apply --server-side'")
    return small


def _catalog(plan: Plan) -> dict[str, Any]:
    models: dict[str, list[Any]] = {}
    labels = {}
    for family, variants in plan.network.catalog.families.items():
        for variant in variants:
            entry = variant.model_dump(mode="json", exclude_unset=True, exclude={"class_names"})
            if variant.own_path:
                entry["file"] = f"{MODELS}/{variant.own_path.name}"
            models.setdefault(family, []).append(entry)
            if variant.runnable:
                labels[variant.labels] = list(variant.class_names)
    return {"version": CATALOG_VERSION, "models": models, "labels": labels}
