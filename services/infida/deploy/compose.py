"""A Compose file that runs a whole network on one machine."""

from pathlib import Path
from typing import Any

from infida.deploy.plan import FILES, HOME, PORT, STOP_GRACE_SECONDS, Plan, as_yaml, no_variables
from infida.node.config.settings import host_label

_DOCKERFILE = Path("compose/Dockerfile")
# Compose gives a variable without a value the host's value, if the host has one.
_PASSED_ON = (
    "INFIDA_CORS_ORIGINS",
    "INFIDA_IDLE_SECONDS",
    "INFIDA_WEIGHTS",
    "HF_ENDPOINT",
    "HF_HUB_DISABLE_XET",
)


def render(plan: Plan) -> str:
    network = plan.network
    names = plan.services
    services = {names[node]: _service(plan, node) for node in network.nodes}
    if plan.image is None:
        _add_builds(plan, services)
    secrets = {}
    for written in (node for node in network.spec.nodes if node.keys):
        secret = f"key-{host_label(written.name)}"
        path, _ = plan.key_file(written.name)
        secrets[secret] = {"file": no_variables(plan.relative(path))}
        for replica in written.expanded():
            service = services[names[replica.name]]
            service["secrets"] = [secret]
            service["environment"]["INFIDA_NODE_KEY_FILE"] = f"/run/secrets/{secret}"
    content = {"services": services, "volumes": {"data": {}}}
    return as_yaml(content | ({"secrets": secrets} if secrets else {}))


def _add_builds(plan: Plan, services: dict[str, dict[str, Any]]) -> None:
    """Make one service build each image, and make the image's other services depend on it.

    Two builds of one tag at the same time can collide. The builder is a repository where
    possible: the other services depend on it, so they drain before it stops.
    """
    network = plan.network
    repositories = network.repositories[network.spec.tasks[0].name]
    builders: dict[str, str] = {}
    for node in sorted(network.nodes, key=lambda node: node not in repositories):
        name = plan.services[node]
        service = services[name]
        builder = builders.setdefault(service["image"], name)
        if builder != name:
            service["depends_on"] = [builder]
        elif _DOCKERFILE.is_file():
            service["build"] = {
                "context": no_variables(plan.relative(Path.cwd())),
                "dockerfile": str(_DOCKERFILE),
                "target": "cuda" if plan.wants_gpu(node) else "cpu",
                "args": {"BASE_IMAGE": "${BASE_IMAGE:-python:3.12-slim}"},
            }
        # A local name must never be looked up in a registry.
        service["pull_policy"] = "never"


def _service(plan: Plan, node: str) -> dict[str, Any]:
    nodes = plan.network.nodes
    extra = ["--make-secret", f"--co-located={len(nodes)}"]
    if any(other.url for other in nodes.values()):
        extra.append("--ignore-urls")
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
