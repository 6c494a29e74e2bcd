"""Kubernetes manifests: a StatefulSet for each node of the file, placed by a label."""

import contextlib
import ipaddress
import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import yaml

from infida.deploy.config_map import MODELS, NAME, config_map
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
from infida.node.config.settings import host_label
from infida_base.progress import note

_ALL = {"app.kubernetes.io/name": "infida"}
_USER = 10001
_KEY = "/key"
_TEMPLATE_GIB = 11
_POD_NUMBER = {"fieldPath": "metadata.labels['apps.kubernetes.io/pod-index']"}
# The interpreter, the runtime and the images in flight need this much beside the models' budget.
_OVERHEAD_MB = 512
# CUDA's libraries and context need memory in the node, and again in the process that measures a
# model.
_GPU_OVERHEAD_MB = 4096
# A thread requests less than a whole core, so that a node with a thread for each core still fits on
# its machine.
_MILLICORES_A_THREAD = 250
# This is longer than ingress controllers keep an idle connection: 90 s for Traefik, and 600 s for
# Google's.
_IDLE_SECONDS = 620
# The replicas' common Service gets this long to stop sending new connections to a stopping pod.
_LEAVING_SECONDS = 3


@dataclass(frozen=True)
class Options:
    host_ports: bool = False
    """Publish every `url` on its port of the machine, and make no Ingress."""
    models_claim: str | None = None
    """The volume claim with the user's own models, in place of a folder of the machine."""
    earlier: Path | None = None
    """The file with the earlier manifests, which the new ones replace."""


def render(plan: Plan, options: Options) -> str:
    documents = [] if plan.is_preset else [config_map(plan, _ALL)]
    claimed = _claimed_gib(options.earlier)
    for group in plan.groups:
        # A StatefulSet uses the claims that exist under its pods' names.
        documents += [*_claims(plan, group, claimed), *_services(group)]
        documents.append(_stateful_set(plan, group, options))
        if _entrance(plan, group, options) == "ingress":
            documents.append(_ingress(plan, group))
        if warning := _warning(plan, group, options):
            note(f"warning: {warning}")
    return as_yaml(*documents, *_disruption_budgets(plan))


def _disruption_budgets(plan: Plan) -> list[dict[str, Any]]:
    """Let a drain take one pod of a site at a time. A site of one pod would block every drain."""
    sites: defaultdict[str, list[Group]] = defaultdict(list)
    for group in plan.groups:
        sites[plan.network.sites.site_of[group.nodes[0]]].append(group)

    def of_site(groups: list[Group]) -> dict[str, Any]:
        labels = [group.label for group in groups]
        return {"key": "app.kubernetes.io/instance", "operator": "In", "values": labels}

    return [
        {
            "apiVersion": "policy/v1",
            "kind": "PodDisruptionBudget",
            "metadata": {"name": host_label(site), "labels": _ALL},
            "spec": {
                "maxUnavailable": 1,
                "selector": {"matchLabels": _ALL, "matchExpressions": [of_site(groups)]},
                "unhealthyPodEvictionPolicy": "AlwaysAllow",
            },
        }
        for site, groups in sites.items()
        if sum(len(group.nodes) for group in groups) > 1
    ]


def _selector(group: Group) -> dict[str, str]:
    return _ALL | {"app.kubernetes.io/instance": group.label}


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


def _entrance(plan: Plan, group: Group, options: Options) -> str | None:
    """Return how the group's `url` leads to it: "ingress", "host port", or None for no way."""
    if (url := plan.network.nodes[group.nodes[0]].url) is None:
        return None
    if options.host_ports:
        return "host port"
    try:
        ipaddress.ip_address(urlsplit(url).hostname or "")
    except ValueError:
        # An Ingress tells nodes apart by name, so any number of them can share a machine.
        return "ingress"
    # Replicas may start on any of their machines, so an IP address cannot name one replica.
    return None if group.replicated else "host port"


def _warning(plan: Plan, group: Group, options: Options) -> str | None:
    node = group.nodes[0]
    entrance = _entrance(plan, group, options)
    if (url := plan.network.nodes[node].url) is None:
        return None
    port = plan.client_port(node)
    is_usual = plan.client_port(node) in (80, 443)
    if entrance is None:
        return f"nothing leads from {url} to '{node}'; give replicas host names, for an Ingress"
    if entrance == "ingress" and not is_usual:
        return f"{url} needs an ingress controller that listens on port {port}, or --host-ports"
    if entrance == "host port" and url.startswith("https:"):
        return f"'{node}' speaks plain HTTP on the port of {url}"
    if entrance == "host port" and is_usual:
        return f"'{node}' cannot start where an ingress controller holds port {port}, as on k3s"
    return None


def _ingress(plan: Plan, group: Group) -> dict[str, Any]:
    urls = {plan.services[node]: urlsplit(plan.network.url(node, 0)) for node in group.nodes}
    rules = []
    for service, url in urls.items():
        backend = {"service": {"name": service, "port": {"name": "http"}}}
        path = {"path": url.path or "/", "pathType": "Prefix", "backend": backend}
        rules.append({"host": url.hostname, "http": {"paths": [path]}})
    secure = list(dict.fromkeys(url.hostname for url in urls.values() if url.scheme == "https"))
    tls = {"tls": [{"hosts": secure, "secretName": "infida-tls"}]} if secure else {}
    return {
        "apiVersion": "networking.k8s.io/v1",
        "kind": "Ingress",
        "metadata": {"name": group.label, "labels": _selector(group)},
        "spec": {**tls, "rules": rules},
    }


def _storage(gib: int) -> dict[str, Any]:
    return {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": f"{gib}Gi"}}}


def _claimed_gib(manifests: Path | None) -> dict[str, int]:
    """Return the size of each claim in manifests that we wrote earlier, in GiB.

    A file of any other kind causes no error, because it is only going to be overwritten.
    """
    sizes: dict[str, int] = {}
    if manifests is None or not manifests.is_file():
        return sizes
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
        for document in yaml.safe_load_all(manifests.read_bytes()):
            if document["kind"] == "PersistentVolumeClaim":
                size = str(document["spec"]["resources"]["requests"]["storage"])
                sizes[document["metadata"]["name"]] = int(size.removesuffix("Gi"))
    return sizes


def _claims(plan: Plan, group: Group, claimed_gib: dict[str, int]) -> list[dict[str, Any]]:
    """Return separate claims for the pods that need more room than the template gives.

    A StatefulSet's template can never change. Kubernetes lets a claim grow and refuses to shrink
    it, so an earlier claim keeps at least its size.
    """
    needed = math.ceil(plan.network.nodes[group.nodes[0]].disk_mb / 1024) + 1
    return [
        {
            "apiVersion": "v1",
            "kind": "PersistentVolumeClaim",
            "metadata": {"name": name, "labels": _selector(group)},
            "spec": _storage(max(needed, claimed_gib.get(name, 0))),
        }
        for name in (f"data-{pod}" for pod in _pods(group))
        if needed > _TEMPLATE_GIB or name in claimed_gib
    ]


def _stateful_set(plan: Plan, group: Group, options: Options) -> dict[str, Any]:
    label = group.label
    selector = _selector(group)
    annotations = {"infida/start-settings": plan.start_settings(group.nodes[0])}
    claim = _storage(_TEMPLATE_GIB)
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
            "template": {
                "metadata": {"labels": selector, "annotations": annotations},
                "spec": _pod(plan, group, options),
            },
            "volumeClaimTemplates": [{"metadata": {"name": "data"}, "spec": claim}],
        },
    }


def _pod(plan: Plan, group: Group, options: Options) -> dict[str, Any]:
    node = group.nodes[0]
    mounts: list[dict[str, Any]] = [{"name": "data", "mountPath": HOME}]
    volumes: list[dict[str, Any]] = []

    def mount(name: str, path: str, source: dict[str, Any]) -> None:
        mounts.append({"name": name, "mountPath": path, "readOnly": True})
        volumes.append({"name": name, **source})

    if not plan.is_preset:
        mount("network", str(FILES), {"configMap": {"name": NAME}})
    if plan.has_key(group):
        # The key is mounted as a file, because the node reads a file again when it changes.
        secret = {"secretName": f"infida-key-{group.label}", "defaultMode": 0o440}
        mount("key", _KEY, {"secret": secret})
    if plan.model_files(node) and options.models_claim:
        claim = {"claimName": options.models_claim, "readOnly": True}
        mount("models", MODELS, {"persistentVolumeClaim": claim})
    elif plan.model_files(node):
        mount("models", MODELS, {"hostPath": {"path": plan.models_dir, "type": "Directory"}})
    grace_seconds = STOP_GRACE_SECONDS
    if group.replicated:
        grace_seconds += _LEAVING_SECONDS
    pod: dict[str, Any] = {
        "nodeSelector": {plan.site_label(group.name): "true"},
        # Without these, a machine that is cut off for five minutes loses its pod.
        "tolerations": [
            {"key": f"node.kubernetes.io/{state}", "operator": "Exists", "effect": "NoExecute"}
            for state in ("unreachable", "not-ready")
        ],
        "terminationGracePeriodSeconds": grace_seconds,
        "enableServiceLinks": False,
        "automountServiceAccountToken": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "fsGroup": _USER,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [_container(plan, group, options) | {"volumeMounts": mounts}],
        **({"volumes": volumes} if volumes else {}),
    }
    if plan.runtime_class and plan.wants_gpu(node):
        pod["runtimeClassName"] = plan.runtime_class
    if group.replicated:
        pod["topologySpreadConstraints"] = [
            {
                "maxSkew": 1,
                "topologyKey": "kubernetes.io/hostname",
                "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": {"matchLabels": _selector(group)},
            }
        ]
    return pod


def _container(plan: Plan, group: Group, options: Options) -> dict[str, Any]:
    node = group.nodes[0]
    entrance = _entrance(plan, group, options)
    source = plan.network.name if plan.is_preset else str(FILES / "network.yaml")
    flags = [f"--idle-seconds={_IDLE_SECONDS}"] if entrance == "ingress" else []
    host_port = {"hostPort": plan.client_port(node)} if entrance == "host port" else {}
    leaving = {"preStop": {"exec": {"command": ["sleep", str(_LEAVING_SECONDS)]}}}

    def probe(path: str, period: int, failures: int) -> dict[str, Any]:
        timing = {"periodSeconds": period, "timeoutSeconds": 3, "failureThreshold": failures}
        return {"httpGet": {"path": path, "port": "http"}, **timing}

    return {
        "name": "node",
        "image": plan.image_for(node),
        # For the tag `latest` the default is to ask the registry. A cut-off machine cannot do that.
        "imagePullPolicy": "IfNotPresent",
        "args": [no_variables(word) for word in plan.cluster_arguments(group, source, *flags)],
        "env": _environment(plan, group),
        "ports": [{"name": "http", "containerPort": PORT, **host_port}],
        "startupProbe": probe("/healthz", 2, 60),
        "livenessProbe": probe("/healthz", 10, 3),
        "readinessProbe": probe("/readyz", 2, 2),
        **({"lifecycle": leaving} if group.replicated else {}),
        "resources": _resources(plan, node),
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }


def _environment(plan: Plan, group: Group) -> list[dict[str, Any]]:
    def secret(key: str) -> dict[str, Any]:
        return {"valueFrom": {"secretKeyRef": {"name": "infida", "key": key}}}

    variables = {"INFIDA_API_KEY": secret("api-key")} if plan.needs_api_key else {}
    if plan.needs_peer_secret(group):
        variables["INFIDA_PEER_SECRET"] = secret("peer-secret")
    if plan.has_key(group):
        variables["INFIDA_NODE_KEY_FILE"] = {"value": f"{_KEY}/key"}
    if plan.authority:
        variables["INFIDA_CA_FILE"] = {"value": str(FILES / "ca.pem")}
    if group.replicated:
        variables["INFIDA_REPLICA"] = {"valueFrom": {"fieldRef": _POD_NUMBER}}
    return [{"name": name, **source} for name, source in variables.items()]


def _resources(plan: Plan, node: str) -> dict[str, Any]:
    spec = plan.network.nodes[node]
    gpu = plan.wants_gpu(node)
    models_mb = 0 if gpu or plan.network.emulated else spec.memory_mb or 0
    requests = {
        "cpu": f"{(spec.threads or 1) * _MILLICORES_A_THREAD}m",
        "memory": f"{math.ceil(models_mb) + (_GPU_OVERHEAD_MB if gpu else _OVERHEAD_MB)}Mi",
    }
    return {"requests": requests, **({"limits": {"nvidia.com/gpu": 1}} if gpu else {})}
