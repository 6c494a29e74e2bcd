"""`infida deploy`: write a network's deployment file."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from infida.cli import options
from infida.network import PRESETS, Network, load_network
from infida.placement.registry import DEFAULT_POLICY, find_policy
from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.files import replacing
from infida_base.progress import note


def deploy(
    platform: Literal["compose", "swarm", "kubernetes", "systemd"],
    network: options.NetworkArgument = "demo",
    name: Annotated[
        str | None, typer.Argument(help="For systemd: the node.", show_default="the host name")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Save the file instead of printing it.")] = None,
    image: Annotated[
        str | None,
        typer.Option(
            help="Run this image; CUDA nodes add -cuda to its tag.", show_default="infida:local"
        ),
    ] = None,
    cuda_image: Annotated[str | None, typer.Option(help="Run this image on CUDA nodes.")] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(help="The cluster runs only this node, and others run elsewhere. Repeatable."),
    ] = None,
    ca_file: Annotated[
        Path | None, typer.Option(help="With --only: a private authority that nodes must trust.")
    ] = None,
    keys_dir: Annotated[
        Path | None,
        typer.Option(help="Where each node's NAME.key lies.", show_default="keys, beside NETWORK"),
    ] = None,
    update: Annotated[
        str | None, typer.Option(help="Swarm: print only this node's part, to replace it alone.")
    ] = None,
    base_port: options.BasePort = 8000,
    slot_seconds: options.SlotSeconds = None,
    policy: options.PolicyName = DEFAULT_POLICY,
    models_dir: Annotated[
        str, typer.Option(help="Where a repository's host keeps your own model files.")
    ] = "/srv/infida",
    models_claim: Annotated[
        str | None, typer.Option(help="Kubernetes: a volume claim, in place of --models-dir.")
    ] = None,
    host_ports: Annotated[
        bool,
        typer.Option("--host-ports", help="Kubernetes: publish each url's port, with no Ingress."),
    ] = False,
    runtime_class: Annotated[
        str | None, typer.Option(help="For GPU pods. k3s needs 'nvidia'.")
    ] = None,
    allow_http: Annotated[
        bool, typer.Option("--allow-http", help="For systemd: NETWORK may be an http:// URL.")
    ] = False,
) -> None:
    """Print a Compose file, a Swarm stack, Kubernetes manifests or one node's systemd unit."""
    find_policy(policy)
    for flag, given, platforms in (
        ("--only", only, ("swarm", "kubernetes")),
        ("--ca-file", ca_file, ("swarm", "kubernetes")),
        ("--keys-dir", keys_dir, ("compose", "swarm")),
        ("--update", update, ("swarm",)),
        ("--models-claim", models_claim, ("kubernetes",)),
        ("--host-ports", host_ports, ("kubernetes",)),
    ):
        if given and platform not in platforms:
            raise InputError(f"{flag} is for {' and '.join(platforms)}, not for {platform}")
    if ca_file and not only:
        raise InputError("--ca-file needs --only; inside one cluster, nodes speak plain HTTP")
    flags = []
    if policy != DEFAULT_POLICY:
        flags.append(f"--policy={policy}")
    if slot_seconds:
        flags.append(f"--slot-seconds={slot_seconds:g}")
    if platform == "systemd":
        if base_port != 8000:
            flags.append(f"--base-port={base_port}")
        _print_or_save(_unit(network, name, flags, allow_http, out), out)
        return
    if name is not None:
        raise InputError("only a systemd unit is for one node; leave out its name")
    from infida.deploy import compose, kubernetes, swarm
    from infida.deploy.plan import Plan

    loaded = load_network(network)
    if base_port + len(loaded.nodes) > 65_536:
        raise InputError("the last node would pass port 65535; lower --base-port")
    _check_out(out, loaded)
    folder = out.absolute().parent if out else Path.cwd()
    plan = Plan(
        network=loaded,
        folder=folder,
        image=image,
        base_port=base_port,
        flags=tuple(flags),
        models_dir=models_dir,
        runtime_class=runtime_class,
        cuda_image=cuda_image,
        only=tuple(only or ()),
        ca_file=ca_file,
        keys_dir=keys_dir,
    )
    for doubt in loaded.doubts:
        note(f"warning: {doubt}")
    if plan.needs_api_key and platform != "compose" and not plan.is_preset:
        note(
            "warning: every node will hold the API key, which opens all the others; "
            f"to avoid that, first run 'infida keys client {network} operator --operator'"
        )
    text = (
        f"# Made by `infida deploy {platform}` from {network!r}. Change that, and run it again.\n"
    )
    if platform == "kubernetes":
        text += kubernetes.render(plan, kubernetes.Options(host_ports, models_claim, out))
    elif platform == "swarm":
        text += swarm.render(plan, update)
    else:
        text += compose.render(plan)
    _print_or_save(text, out)


def _unit(
    source: str, name: str | None, flags: list[str], allow_http: bool, out: Path | None
) -> str:
    from infida.cli.node import followed_url
    from infida.deploy import systemd
    from infida.deploy.plan import STOP_GRACE_SECONDS

    if url := followed_url(source, allow_http):
        if allow_http:
            flags = [*flags, "--allow-http"]
        return systemd.render(url, name, flags, True, STOP_GRACE_SECONDS)
    network = load_network(source)
    _check_out(out, network)
    if name is not None and name not in network.nodes:
        raise InputError(f"{source} has no node '{name}'; {suggest(name, network.nodes)}")
    has_key = any(node.keys for node in network.nodes.values() if name in (None, node.name))
    path = source if source in PRESETS else str(network.path)
    return systemd.render(path, name, flags, has_key, STOP_GRACE_SECONDS)


def _check_out(out: Path | None, network: Network) -> None:
    if out and out.resolve() in (network.path.resolve(), network.catalog.path.resolve()):
        raise InputError(f"--out {out} would overwrite the network's own file")


def _print_or_save(text: str, out: Path | None) -> None:
    if out is None:
        print(text, end="")
        return
    with replacing(out) as scratch:
        scratch.write_text(text, encoding="utf-8")
