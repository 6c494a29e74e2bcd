"""A Swarm stack that pins each node to the machine labelled as its site."""

import hashlib
from pathlib import Path, PurePosixPath
from typing import Any

from infida.deploy.plan import HOME, PORT, STOP_GRACE_SECONDS, Group, Plan, as_yaml, no_variables

_SECRETS = {
    "INFIDA_PEER_SECRET_FILE": "infida-peer-secret",
    "INFIDA_API_KEY_FILE": "infida-api-key",
}


def render(plan: Plan) -> str:
    files = [] if plan.is_preset else [plan.network.path]
    files += [plan.network.catalog.path] * plan.has_own_catalog
    # Swarm never changes a config, so a changed file needs a new name.
    configs = {f"file-{hashlib.sha256(path.read_bytes()).hexdigest()[:12]}": path for path in files}
    stack = {
        "version": "3.8",
        "services": {group.label: _service(plan, group, configs) for group in plan.groups},
        "volumes": {group.label: {} for group in plan.groups},
        "secrets": {name: {"external": True} for name in _SECRETS.values()},
        "configs": {name: {"file": no_variables(plan.relative(p))} for name, p in configs.items()},
    }
    return as_yaml({key: value for key, value in stack.items() if value})


def _service(plan: Plan, group: Group, configs: dict[str, Path]) -> dict[str, Any]:
    label, node = group.label, group.nodes[0]
    deploy: dict[str, Any] = {
        "placement": {"constraints": [f"node.labels.{plan.site_label(group.name)} == true"]},
        # No virtual IP, because it drops idle connections silently.
        "endpoint_mode": "dnsrr",
        "update_config": {"order": "stop-first", "failure_action": "rollback"},
    }
    if plan.wants_gpu(node):
        gpu = {"discrete_resource_spec": {"kind": "NVIDIA-GPU", "value": 1}}
        deploy["resources"] = {"reservations": {"generic_resources": [gpu]}}
    models = [
        {
            "type": "bind",
            "source": no_variables(str(PurePosixPath(plan.models_dir, path.name))),
            "target": no_variables(plan.inside(path)),
            "read_only": True,
        }
        for path in plan.model_files(node)
    ]
    service: dict[str, Any] = {
        "image": plan.image_for(node),
        "command": [no_variables(word) for word in plan.cluster_arguments(group, plan.source)],
        "environment": {key: f"/run/secrets/{name}" for key, name in _SECRETS.items()},
        "secrets": list(_SECRETS.values()),
        "configs": [
            {"source": name, "target": no_variables(plan.inside(path))}
            for name, path in configs.items()
        ],
        "ports": [{"target": PORT, "published": plan.client_port(node), "mode": "host"}],
        "volumes": [f"{label}:{HOME}", *models],
        # Swarm kills unhealthy containers, and a node that is only cut off must keep running.
        "healthcheck": {"test": ["CMD", "healthcheck", "/healthz"], "interval": "5s"},
        "init": True,
        "stop_grace_period": f"{STOP_GRACE_SECONDS}s",
        "deploy": deploy,
    }
    if group.replicated:
        _replicate(service, group)
    return {key: value for key, value in service.items() if value}


def _replicate(service: dict[str, Any], group: Group) -> None:
    """Nodes reach each replica by its host name. Clients reach the healthy ones by one port."""
    service["hostname"] = group.label + "-{{.Task.Slot}}"
    service["environment"]["INFIDA_REPLICA"] = "{{.Task.Slot}}"
    service["ports"][0]["mode"] = "ingress"
    service["deploy"] |= {"replicas": len(group.nodes), "endpoint_mode": "vip"}
    # A replica gets clients once it has been ready. From then on it only has to be alive.
    check = "test -e /tmp/ready && healthcheck /healthz || (healthcheck /readyz && > /tmp/ready)"
    service["healthcheck"] = {"test": ["CMD-SHELL", check], "interval": "2s", "start_period": "1h"}
