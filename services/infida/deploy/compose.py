"""A Compose file that runs a whole network on one machine."""

import contextlib
from pathlib import Path
from typing import Any

from infida.deploy.plan import FILES, HOME, PORT, STOP_GRACE_SECONDS, Plan, as_yaml, no_variables
from infida.network.keys import CLIENT_KEY_START, NODE_KEY_START
from infida.node.config.settings import host_label
from infida_base.progress import note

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
    mounts = [] if plan.is_preset else _mounts(plan)
    services = {names[node]: _service(plan, node, mounts) for node in network.nodes}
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


def _mounts(plan: Plan) -> list[dict[str, Any]]:
    """Return the mount of the user's folder, and those that hide the keys in it.

    A mount of single files would not show a file that an editor has replaced.
    """
    source, keys = no_variables(plan.relative(plan.root)), plan.key_folder
    mounts = [{"type": "bind", "source": source, "target": str(FILES), "read_only": True}]
    hidden: list[Path] = []
    if any(path.is_relative_to(keys) for path in plan.files):
        own = [plan.key_file(node.name)[0] for node in plan.network.spec.nodes if node.keys]
        hidden = [path for path in own if path.is_relative_to(plan.root)]
    elif keys.is_dir() and keys.is_relative_to(plan.root):
        hidden = [keys]
    for path in hidden:
        empty = {"type": "tmpfs"} if path == keys else {"type": "bind", "source": "/dev/null"}
        mounts.append(empty | {"target": no_variables(plan.inside(path)), "read_only": True})
    for path in sorted(plan.root.glob("*")):
        if path not in hidden and _holds_a_key(path):
            note(f"warning: every container can read {path}; move it to a folder for keys")
    return mounts


def _holds_a_key(path: Path) -> bool:
    starts = CLIENT_KEY_START.encode(), NODE_KEY_START.encode()
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(max(starts, key=len))).startswith(starts)
    return False


def _service(plan: Plan, node: str, mounts: list[dict[str, Any]]) -> dict[str, Any]:
    nodes = plan.network.nodes
    extra = ["--make-secret", f"--co-located={len(nodes)}"]
    if any(other.url for other in nodes.values()):
        extra.append("--ignore-urls")
    api_key = {"INFIDA_API_KEY": "${INFIDA_API_KEY:-}"} if plan.needs_api_key else {}
    service = {
        "image": plan.image_for(node),
        "command": [no_variables(word) for word in plan.arguments(node, plan.source, *extra)],
        "environment": {
            "INFIDA_PEER_SECRET_FILE": f"{HOME}/peer-secret",
            **api_key,
            **dict.fromkeys(_PASSED_ON),
        },
        "ports": [f"127.0.0.1:{plan.base_port + [*nodes].index(node)}:{PORT}"],
        "volumes": [f"data:{HOME}", *mounts],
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
