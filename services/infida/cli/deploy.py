"""`infida deploy`: write a network's deployment file."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from infida.cli import options
from infida.placement.registry import DEFAULT_POLICY, find_policy
from infida_base.errors import InputError
from infida_base.files import replacing
from infida_base.progress import note


def deploy(
    platform: Literal["compose", "swarm", "kubernetes"],
    network: options.NetworkArgument = "demo",
    out: Annotated[Path | None, typer.Option(help="Save the file instead of printing it.")] = None,
    image: Annotated[
        str | None,
        typer.Option(
            help="Run this image; CUDA nodes add -cuda to its tag.", show_default="infida:local"
        ),
    ] = None,
    base_port: options.BasePort = 8000,
    slot_seconds: options.SlotSeconds = None,
    policy: options.PolicyName = DEFAULT_POLICY,
    models_dir: Annotated[
        str, typer.Option(help="Where a repository's host keeps your own model files.")
    ] = "/srv/infida",
    runtime_class: Annotated[
        str | None, typer.Option(help="For GPU pods. k3s needs 'nvidia'.")
    ] = None,
) -> None:
    """Print a Compose file, a Swarm stack or Kubernetes manifests for a network."""
    from infida.deploy import compose, kubernetes, swarm
    from infida.deploy.plan import Plan
    from infida.network import load_network

    loaded = load_network(network)
    find_policy(policy)
    if base_port + len(loaded.nodes) > 65_536:
        raise InputError("the last node would pass port 65535; lower --base-port")
    if out and out.resolve() in (loaded.path.resolve(), loaded.catalog.path.resolve()):
        raise InputError(f"--out {out} would overwrite the network's own file")
    if platform != "compose" and any("https:" in (n.url or "") for n in loaded.spec.nodes):
        note("warning: the containers publish plain HTTP on the ports of the file's https URLs")
    flags = [f"--policy={policy}"] * (policy != DEFAULT_POLICY)
    flags += [f"--slot-seconds={slot_seconds:g}"] if slot_seconds else []
    folder = out.absolute().parent if out else Path.cwd()
    plan = Plan(loaded, folder, image, base_port, tuple(flags), models_dir, runtime_class)
    render = {"compose": compose, "swarm": swarm, "kubernetes": kubernetes}[platform].render
    text = (
        f"# Made by `infida deploy {platform}` from {network!r}. Change that, and run it again.\n"
    )
    text += render(plan)
    if out is None:
        print(text, end="")
        return
    with replacing(out) as scratch:
        scratch.write_text(text, encoding="utf-8")
