"""Kubernetes manifests: a StatefulSet and a Service a node, pinned to its site by label."""

import math
from typing import Any

from infida.deploy.plan import FILES, HOME, PORT, STOP_GRACE_SECONDS, Plan, as_yaml, no_variables
from infida_models.catalog import VERSION as CATALOG_VERSION

_USER = 10001
_SECRET_KEYS = {"INFIDA_PEER_SECRET": "peer-secret", "INFIDA_API_KEY": "api-key"}
_MODELS = "/models"
# The interpreter, the runtime and the images in flight, beside the models' own budget.
_OVERHEAD_MB = 512


def render(plan: Plan) -> str:
    documents = [] if plan.is_preset else [_config_map(plan)]
    for node in plan.network.nodes:
        documents += [_service(plan, node), _stateful_set(plan, node)]
    return as_yaml(*documents)


def _config_map(plan: Plan) -> dict[str, Any]:
    """The user's files, written again with the paths that a pod sees."""
    network = plan.network.spec.model_dump(mode="json", exclude_none=True)
    files = {"network.yaml": network}
    if plan.has_own_catalog:
        network["catalog"] = "catalog.yaml"
        files["catalog.yaml"] = _catalog(plan)
    return {
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": {"name": "infida-network"},
        "data": {name: as_yaml(content) for name, content in files.items()},
    }


def _catalog(plan: Plan) -> dict[str, Any]:
    models: dict[str, list[Any]] = {}
    labels = {}
    for family, variants in plan.network.catalog.families.items():
        for variant in variants:
            entry = variant.model_dump(mode="json", exclude_unset=True, exclude={"class_names"})
            if variant.own_path:
                entry["file"] = f"{_MODELS}/{variant.own_path.name}"
            models.setdefault(family, []).append(entry)
            if variant.runnable:
                labels[variant.labels] = list(variant.class_names)
    return {"version": CATALOG_VERSION, "models": models, "labels": labels}


def _selector(plan: Plan, node: str) -> dict[str, str]:
    return {"app.kubernetes.io/name": "infida", "app.kubernetes.io/instance": plan.services[node]}


def _service(plan: Plan, node: str) -> dict[str, Any]:
    return {
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {"name": plan.services[node], "labels": _selector(plan, node)},
        "spec": {
            "selector": _selector(plan, node),
            "ports": [{"name": "http", "port": PORT}],
            # Neighbours must reach a node that is still starting, or draining.
            "publishNotReadyAddresses": True,
        },
    }


def _stateful_set(plan: Plan, node: str) -> dict[str, Any]:
    label, selector = plan.services[node], _selector(plan, node)
    mounts: list[dict[str, Any]] = [{"name": "data", "mountPath": HOME}]
    volumes: list[dict[str, Any]] = []
    if not plan.is_preset:
        mounts.append({"name": "network", "mountPath": str(FILES), "readOnly": True})
        volumes.append({"name": "network", "configMap": {"name": "infida-network"}})
    if plan.model_files(node):
        mounts.append({"name": "models", "mountPath": _MODELS, "readOnly": True})
        volumes.append(
            {"name": "models", "hostPath": {"path": plan.models_dir, "type": "Directory"}}
        )
    pod = {
        "nodeSelector": {plan.site_label(node): "true"},
        "terminationGracePeriodSeconds": STOP_GRACE_SECONDS,
        "enableServiceLinks": False,
        "automountServiceAccountToken": False,
        "securityContext": {"runAsNonRoot": True, "runAsUser": _USER, "fsGroup": _USER},
        "containers": [_container(plan, node) | {"volumeMounts": mounts}],
        **({"volumes": volumes} if volumes else {}),
    }
    storage = f"{math.ceil(plan.network.nodes[node].disk_mb / 1024) + 1}Gi"
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": storage}}}
    return {
        "apiVersion": "apps/v1",
        "kind": "StatefulSet",
        "metadata": {"name": label, "labels": selector},
        "spec": {
            "serviceName": label,
            "replicas": 1,
            "selector": {"matchLabels": selector},
            "template": {"metadata": {"labels": selector}, "spec": pod},
            "volumeClaimTemplates": [{"metadata": {"name": "data"}, "spec": claim}],
        },
    }


def _container(plan: Plan, node: str) -> dict[str, Any]:
    spec, gpu = plan.network.nodes[node], plan.wants_gpu(node)
    source = plan.network.name if plan.is_preset else str(FILES / "network.yaml")
    models_mb = 0 if gpu or plan.network.emulated else spec.memory_mb or 0
    resources: dict[str, Any] = {"requests": {"memory": f"{math.ceil(models_mb) + _OVERHEAD_MB}Mi"}}
    if gpu:
        resources["limits"] = {"nvidia.com/gpu": 1}
    host_port = {"hostPort": plan.client_port(node)} if spec.url else {}

    def probe(path: str, period: int, failures: int) -> dict[str, Any]:
        timing = {"periodSeconds": period, "timeoutSeconds": 3, "failureThreshold": failures}
        return {"httpGet": {"path": path, "port": "http"}, **timing}

    return {
        "name": "node",
        "image": plan.image_for(node),
        "args": [no_variables(word) for word in plan.arguments(node, source)],
        "env": [
            {"name": variable, "valueFrom": {"secretKeyRef": {"name": "infida", "key": key}}}
            for variable, key in _SECRET_KEYS.items()
        ],
        "ports": [{"name": "http", "containerPort": PORT, **host_port}],
        "startupProbe": probe("/healthz", 2, 60),
        "livenessProbe": probe("/healthz", 10, 3),
        "readinessProbe": probe("/readyz", 2, 2),
        "resources": resources,
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
