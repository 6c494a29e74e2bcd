"""Kubernetes manifests: a StatefulSet for each node of the file, placed by a label."""

import math
from typing import Any

from infida.deploy.plan import (
    FILES,
    HOME,
    PORT,
    STOP_GRACE_SECONDS,
    Group,
    Plan,
    as_yaml,
    no_variables,
)
from infida_models.catalog import VERSION as CATALOG_VERSION

_USER = 10001
_SECRET_KEYS = {"INFIDA_PEER_SECRET": "peer-secret", "INFIDA_API_KEY": "api-key"}
_MODELS = "/models"
_TEMPLATE_DISK_MB = 10_240
_POD_NUMBER = {"fieldPath": "metadata.labels['apps.kubernetes.io/pod-index']"}
# The interpreter, the runtime and the images in flight, beside the models' own budget.
_OVERHEAD_MB = 512


def render(plan: Plan) -> str:
    documents = [] if plan.is_preset else [_config_map(plan)]
    for group in plan.groups:
        # A StatefulSet uses the claims that exist under its pods' names.
        documents += [*_claims(plan, group), *_services(group), _stateful_set(plan, group)]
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


def _selector(group: Group) -> dict[str, str]:
    return {"app.kubernetes.io/name": "infida", "app.kubernetes.io/instance": group.label}


def _pods(group: Group) -> list[str]:
    return group.nodes if group.replicated else [f"{group.label}-0"]


def _services(group: Group) -> list[dict[str, Any]]:
    def service(name: str, selector: dict[str, str], for_neighbours: bool) -> dict[str, Any]:
        return {
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": {"name": name, "labels": _selector(group)},
            "spec": {
                "selector": selector,
                "ports": [{"name": "http", "port": PORT}],
                # Neighbours must reach a node that is still starting, or draining.
                "publishNotReadyAddresses": for_neighbours,
            },
        }

    pods = group.nodes if group.replicated else []
    each = [service(pod, {"statefulset.kubernetes.io/pod-name": pod}, True) for pod in pods]
    return [service(group.label, _selector(group), not group.replicated), *each]


def _storage(disk_mb: float) -> dict[str, Any]:
    size = f"{math.ceil(disk_mb / 1024) + 1}Gi"
    return {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}}


def _claims(plan: Plan, group: Group) -> list[dict[str, Any]]:
    """A claim can grow with `disk_mb`. A StatefulSet's template for claims can never change."""
    return [
        {
            "apiVersion": "v1",
            "kind": "PersistentVolumeClaim",
            "metadata": {"name": f"data-{pod}", "labels": _selector(group)},
            "spec": _storage(plan.network.nodes[group.nodes[0]].disk_mb),
        }
        for pod in _pods(group)
    ]


def _stateful_set(plan: Plan, group: Group) -> dict[str, Any]:
    label, selector, node = group.label, _selector(group), group.nodes[0]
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
    pod: dict[str, Any] = {
        "nodeSelector": {plan.site_label(group.name): "true"},
        "terminationGracePeriodSeconds": STOP_GRACE_SECONDS,
        "enableServiceLinks": False,
        "automountServiceAccountToken": False,
        "securityContext": {"runAsNonRoot": True, "runAsUser": _USER, "fsGroup": _USER},
        "containers": [_container(plan, group) | {"volumeMounts": mounts}],
        **({"volumes": volumes} if volumes else {}),
    }
    if plan.runtime_class and plan.wants_gpu(node):
        pod["runtimeClassName"] = plan.runtime_class
    if group.replicated:
        spread = {
            "maxSkew": 1,
            "topologyKey": "kubernetes.io/hostname",
            "whenUnsatisfiable": "ScheduleAnyway",
        }
        pod["topologySpreadConstraints"] = [spread | {"labelSelector": {"matchLabels": selector}}]
    claim = _storage(_TEMPLATE_DISK_MB)
    return {
        "apiVersion": "apps/v1",
        "kind": "StatefulSet",
        "metadata": {"name": label, "labels": selector},
        "spec": {
            "serviceName": label,
            "replicas": len(group.nodes),
            **({"ordinals": {"start": 1}} if group.replicated else {}),
            # Otherwise a pod that never became ready would block its own replacement.
            "podManagementPolicy": "Parallel",
            "selector": {"matchLabels": selector},
            "template": {"metadata": {"labels": selector}, "spec": pod},
            "volumeClaimTemplates": [{"metadata": {"name": "data"}, "spec": claim}],
        },
    }


def _container(plan: Plan, group: Group) -> dict[str, Any]:
    node = group.nodes[0]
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
        "args": [no_variables(word) for word in plan.cluster_arguments(group, source)],
        "env": [
            {"name": variable, "valueFrom": {"secretKeyRef": {"name": "infida", "key": key}}}
            for variable, key in _SECRET_KEYS.items()
        ]
        + [{"name": "INFIDA_REPLICA", "valueFrom": {"fieldRef": _POD_NUMBER}}] * group.replicated,
        "ports": [{"name": "http", "containerPort": PORT, **host_port}],
        "startupProbe": probe("/healthz", 2, 60),
        "livenessProbe": probe("/healthz", 10, 3),
        "readinessProbe": probe("/readyz", 2, 2),
        "resources": resources,
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
