"""A Swarm stack that pins each node to the machine labelled as its site.

Each replica is a service of its own. Swarm's replicas have no fixed numbers, since scaling down
may remove any of them, and their common port would be taken on every machine of the swarm.

Swarm restarts a service whose config has changed. So a node does not mount the network file as a
config. A small service beside it does, and copies it into a volume, where the node follows it.
"""

import shlex
from pathlib import Path, PurePosixPath
from typing import Any

from infida.deploy.plan import (
    FILES,
    HOME,
    PORT,
    STOP_GRACE_SECONDS,
    Group,
    Plan,
    as_yaml,
    digest,
    no_variables,
)
from infida_base.document import suggest
from infida_base.errors import InputError

_Secret = tuple[str, dict[str, Any]]
"""A secret's name, and the source that the stack gets it from."""
_COPIED = FILES / ".copied"
# Swarm gives a service its name in DNS once it is healthy, and kills it when it is not. So a node
# must be ready once. After that it must only be alive, because a node that is cut off has to keep
# running.
_HEALTH = "test -e /tmp/ready && healthcheck /healthz || (healthcheck /readyz && > /tmp/ready)"


def render(plan: Plan, update: str | None = None) -> str:
    """Return the whole stack, or only the part of it that runs the node `update`."""
    files = []
    if plan.has_own_catalog:
        files.append(plan.network.catalog.path)
    if not plan.is_preset:
        files.append(plan.network.path)
    # Swarm never changes a config, so a changed file needs a new name.
    configs = {f"file-{digest(path.read_bytes())}": path for path in files}
    services = {}
    volumes = []
    secrets: dict[str, dict[str, Any]] = {}
    for group, node in _chosen(plan, update):
        own = _secrets(plan, group)
        services[plan.services[node]] = _node(plan, group, node, own)
        secrets |= dict(own.values())
        volumes.append(group.label)
        if configs:
            services[_copier_name(group)] = _copier(plan, group, configs)
            volumes.append(_copier_name(group))
    if plan.ca_file and plan.authority:
        configs[_authority_name(plan.authority)] = plan.ca_file
    stack = {
        "version": "3.8",
        "services": services,
        "volumes": {name: {} for name in volumes},
        "secrets": secrets,
        "configs": {name: {"file": no_variables(plan.relative(p))} for name, p in configs.items()},
    }
    return as_yaml({key: value for key, value in stack.items() if value})


def _chosen(plan: Plan, update: str | None) -> list[tuple[Group, str]]:
    nodes = {node: group for group in plan.groups for node in group.nodes}
    if update is not None and update not in nodes:
        raise InputError(f"--update {update} names no single node; {suggest(update, nodes)}")
    return [(group, node) for node, group in nodes.items() if update in (None, node)]


def _secrets(plan: Plan, group: Group) -> dict[str, _Secret]:
    """Return the group's secrets, each under the environment variable that names its file."""
    secrets: dict[str, _Secret] = {}
    if plan.needs_api_key:
        secrets["INFIDA_API_KEY_FILE"] = "infida-api-key", {"external": True}
    if plan.needs_peer_secret(group):
        secrets["INFIDA_PEER_SECRET_FILE"] = "infida-peer-secret", {"external": True}
    if plan.has_key(group):
        # Swarm never changes a secret, so a changed key needs a new name.
        path, key_digest = plan.key_file(group.name)
        source = {"file": no_variables(plan.relative(path))}
        secrets["INFIDA_NODE_KEY_FILE"] = f"key-{key_digest}", source
    return secrets


def _authority_name(certificates: str) -> str:
    return f"ca-{digest(certificates)}"


def _placement(plan: Plan, group: Group) -> dict[str, Any]:
    return {"constraints": [f"node.labels.{plan.site_label(group.name)} == true"]}


def _copier_name(group: Group) -> str:
    # No node's label has an underscore, so this name cannot collide with one.
    return f"{group.label}_files"


def _copier(plan: Plan, group: Group, configs: dict[str, Path]) -> dict[str, Any]:
    steps = []
    for name, path in configs.items():
        target = shlex.quote(plan.inside(path))
        steps += [f"install -D -m 644 /{name} {target}.new", f"mv {target}.new {target}"]
    steps += [f"echo {plan.start_settings(group.nodes[0])} > {_COPIED}", "exec sleep infinity"]
    return {
        "image": plan.image_for(group.nodes[0]),
        "entrypoint": ["sh", "-ec", no_variables("\n".join(steps))],
        # The files then belong to root, and the node cannot change them.
        "user": "0",
        "configs": list(configs),
        "volumes": [f"{_copier_name(group)}:{FILES}"],
        "healthcheck": {"disable": True},
        "init": True,
        "deploy": {
            "mode": "global",
            "placement": _placement(plan, group),
            "endpoint_mode": "dnsrr",
            "update_config": {"parallelism": 0, "monitor": "1s"},
        },
    }


def _node(plan: Plan, group: Group, node: str, secrets: dict[str, _Secret]) -> dict[str, Any]:
    replica = [f"--replica={group.nodes.index(node) + 1}"] if group.replicated else []
    arguments = plan.cluster_arguments(group, plan.source, *replica)
    service: dict[str, Any] = {
        "image": plan.image_for(node),
        "command": [no_variables(word) for word in arguments],
        "environment": {key: f"/run/secrets/{name}" for key, (name, _) in secrets.items()},
        "secrets": [name for name, _ in secrets.values()],
        "volumes": [f"{group.label}:{HOME}"],
        "healthcheck": {"test": ["CMD-SHELL", _HEALTH], "interval": "2s", "start_period": "1h"},
        "init": True,
        "stop_grace_period": f"{STOP_GRACE_SECONDS}s",
        "deploy": {
            "placement": _placement(plan, group),
            # Use no virtual IP, because it drops idle connections silently.
            "endpoint_mode": "dnsrr",
            "update_config": {"order": "stop-first", "failure_action": "rollback"},
        },
    }
    if not plan.is_preset:
        # The node must not start with an old copy of the file, because it would keep the old start
        # settings.
        steps = [
            f"echo waiting for the network file from {_copier_name(group)} >&2",
            f"until grep -qs {plan.start_settings(node)} {_COPIED}; do sleep 0.2; done",
            'exec infida "$@"',
        ]
        service["entrypoint"] = ["sh", "-c", no_variables("\n".join(steps)), "infida"]
        service["volumes"] += [f"{_copier_name(group)}:{FILES}", *_models(plan, node)]
    if plan.authority:
        service["configs"] = [_authority_name(plan.authority)]
        service["environment"]["INFIDA_CA_FILE"] = f"/{_authority_name(plan.authority)}"
    # The port of an https URL belongs to the proxy that ends TLS.
    if not (plan.network.nodes[node].url or "").startswith("https:"):
        service["ports"] = [{"target": PORT, "published": plan.client_port(node), "mode": "host"}]
    if group.replicated:
        service["networks"] = {"default": {"aliases": [group.label]}}
    if plan.wants_gpu(node):
        gpu = {"discrete_resource_spec": {"kind": "NVIDIA-GPU", "value": 1}}
        service["deploy"]["resources"] = {"reservations": {"generic_resources": [gpu]}}
    return service


def _models(plan: Plan, node: str) -> list[dict[str, Any]]:
    return [
        {
            "type": "bind",
            "source": no_variables(str(PurePosixPath(plan.models_dir, path.name))),
            "target": no_variables(plan.inside(path)),
            "read_only": True,
        }
        for path in plan.model_files(node)
    ]
