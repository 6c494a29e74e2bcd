"""A Compose file that runs a whole network on one machine."""

from pathlib import Path
from typing import Any

from infida.deploy.plan import FILES, HOME, PORT, STOP_GRACE_SECONDS, Plan, as_yaml, no_variables
from infida.node.config.settings import host_label

_DOCKERFILE = Path("compose/Dockerfile")
# A variable without a value gets the host's, if the host has one.
_PASSED_ON = (
    "INFIDA_CORS_ORIGINS",
    "INFIDA_IDLE_SECONDS",
    "INFIDA_WEIGHTS",
    "HF_ENDPOINT",
    "HF_HUB_DISABLE_XET",
)


def render(plan: Plan) -> str:
    network, names = plan.network, plan.services
    services = {names[node]: _service(plan, node) for node in network.nodes}
    # One service builds each image, since builds of one tag side by side can collide. It is a
    # repository where possible: the others depend on it, and so drain before it stops.
    first = sorted(
        network.nodes, key=lambda node: node not in network.repositories[network.spec.tasks[0].name]
    )
    builders: dict[str, str] = {}
    for node in first if plan.image is None else ():
        service = services[names[node]]
        builder = builders.setdefault(service["image"], names[node])
        if builder != names[node]:
            service["depends_on"] = [builder]
        if builder == names[node] and _DOCKERFILE.is_file():
            service["build"] = {
                "context": no_variables(plan.relative(Path.cwd())),
                "dockerfile": str(_DOCKERFILE),
                "target": "cuda" if plan.wants_gpu(node) else "cpu",
                "args": {"BASE_IMAGE": "${BASE_IMAGE:-python:3.12-slim}"},
            }
        # A local name must never be looked up in a registry.
        service["pull_policy"] = "never"
    secrets = {}
    for written in (node for node in network.spec.nodes if node.keys):
        secret, (path, _) = f"key-{host_label(written.name)}", plan.key_file(written.name)
        secrets[secret] = {"file": no_variables(plan.relative(path))}
        for replica in written.expanded():
            service = services[names[replica.name]]
            service["secrets"] = [secret]
            service["environment"]["INFIDA_NODE_KEY_FILE"] = f"/run/secrets/{secret}"
    content = {"services": services, "volumes": {"data": {}}}
    return as_yaml(content | ({"secrets": secrets} if secrets else {}))


def _service(plan: Plan, node: str) -> dict[str, Any]:
    nodes = plan.network.nodes
    extra = ["--make-secret", f"--co-located={len(nodes)}"]
    extra += ["--ignore-urls"] * any(other.url for other in nodes.values())
    volumes: list[Any] = [f"data:{HOME}"]
    if not plan.is_preset:
        source = no_variables(plan.relative(plan.root))
        volumes.append({"type": "bind", "source": source, "target": str(FILES), "read_only": True})
    service = {
        "image": plan.image_for(node),
        "command": [no_variables(word) for word in plan.arguments(node, plan.source, *extra)],
        "environment": {
            "INFIDA_PEER_SECRET_FILE": f"{HOME}/peer-secret",
            "INFIDA_API_KEY": "${INFIDA_API_KEY:-}",
            **dict.fromkeys(_PASSED_ON),
        },
        "ports": [f"127.0.0.1:{plan.base_port + [*nodes].index(node)}:{PORT}"],
        "volumes": volumes,
        # Prometheus finds every node under this one name.
        "networks": {"default": {"aliases": ["infida-nodes"]}},
        "init": True,
        "restart": "unless-stopped",
        "stop_grace_period": f"{STOP_GRACE_SECONDS}s",
    }
    if plan.wants_gpu(node):
        gpus = {"driver": "nvidia", "count": "all", "capabilities": ["gpu"]}
        service["deploy"] = {"resources": {"reservations": {"devices": [gpus]}}}
    return service
