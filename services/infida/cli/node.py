"""`infida node`: run one node."""

import logging
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import typer

from infida.cli import options
from infida.cli.demo_choice import runnable_source
from infida.network.schema import base_url
from infida.node.config.terminal import Terminal
from infida.placement.registry import DEFAULT_POLICY
from infida_base.errors import InputError
from infida_base.http.settings import is_loopback
from infida_models.device_names import DEVICE_CHOICES, DEVICE_NAME


def node(
    network: Annotated[
        str,
        typer.Argument(
            metavar="NETWORK", help="A network file, a preset, or the URL of a node to get it from."
        ),
    ],
    name: Annotated[str, typer.Argument(help="Which of the network's nodes to be.")],
    base_port: options.BasePort = 8000,
    slot_seconds: options.SlotSeconds = None,
    policy: options.PolicyName = DEFAULT_POLICY,
    host: Annotated[
        str | None,
        typer.Option(
            help="Listen here. Anything but loopback needs INFIDA_PEER_SECRET or node keys.",
            show_default="the host of the node's url",
        ),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65_535, help="Listen here.", show_default="the port of its url"),
    ] = None,
    peer_url: Annotated[
        str | None,
        typer.Option(help="Reach other nodes here, as in http://{name}:8000, not at their url."),
    ] = None,
    ignore_urls: Annotated[
        bool,
        typer.Option("--ignore-urls", help="Act as if no node had a url, to rehearse locally."),
    ] = False,
    allow_http: Annotated[
        bool,
        typer.Option("--allow-http", help="Get the network from another machine without TLS."),
    ] = False,
    make_secret: Annotated[
        bool, typer.Option("--make-secret", help="Create INFIDA_PEER_SECRET_FILE if it is missing.")
    ] = False,
    co_located: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="How many nodes share this machine's cores.",
            show_default="those with the same host",
        ),
    ] = None,
    tls_cert: Annotated[Path | None, typer.Option(help="Serve HTTPS with this PEM chain.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="The certificate's private key.")] = None,
    fresh: options.Fresh = False,
    log_format: options.LogFormat = "text",
    log_level: options.LogLevel = "info",
    supervised: Annotated[bool, typer.Option(hidden=True)] = False,
    replica: Annotated[
        int | None,
        typer.Option(min=1, envvar="INFIDA_REPLICA", help="Be NAME-N, a replica of NAME."),
    ] = None,
    device: Annotated[
        str | None, typer.Option(help="Use this device.", show_default="that in the file")
    ] = None,
    idle_seconds: Annotated[
        int,
        typer.Option(
            min=1,
            max=86_400,
            envvar="INFIDA_IDLE_SECONDS",
            help="Close idle connections after this long. Set it above your proxy's.",
        ),
    ] = 75,
    save_frames: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep audited frames on which the models disagreed here."),
    ] = None,
    save_frames_mb: Annotated[
        int, typer.Option(min=1, max=10**9, help="Save no more frames once DIR has this size.")
    ] = 1024,
) -> None:
    """Run one node of a network until SIGINT or SIGTERM, which drain it.

    On SIGHUP it reads its files and its certificate again.
    """
    terminal = Terminal()
    from infida.api.server.uvicorn_version import check_uvicorn

    check_uvicorn()
    import uvloop

    from infida.api.server.process import serve
    from infida.node.config.copies import FAILED_REVISION
    from infida.node.config.follower import Follower, FollowingSettings
    from infida.node.config.settings import Settings
    from infida.node.execution.watchdog import DeviceHung
    from infida.node.telemetry import logs

    if tls_key and not tls_cert:
        raise InputError("--tls-key needs --tls-cert")
    if device and not DEVICE_NAME.fullmatch(device):
        raise InputError(f"--device should be {DEVICE_CHOICES}, not '{device}'")
    name = f"{name}-{replica}" if replica else name
    url = followed_url(network, allow_http)
    follower = Follower(url, name, base_port) if url else None
    make_settings: Callable[..., Settings] = Settings
    if follower:
        make_settings = partial(FollowingSettings, follower=follower)
    settings = make_settings(
        device=device,
        idle_seconds=idle_seconds,
        source=network,
        name=name,
        base_port=base_port,
        slot_seconds=slot_seconds,
        policy=policy,
        host=host,
        port=port,
        peer_url_template=peer_url and _template(peer_url),
        ignore_urls=ignore_urls,
        supervised=supervised,
        make_secret=make_secret,
        co_located=co_located,
        tls_cert=tls_cert,
        tls_key=tls_key,
        fresh=fresh,
        save_frames=save_frames,
        save_frames_mb=save_frames_mb,
    )
    logs.configure(name, log_format == "json", log_level)
    # Nodes on one machine share their downloads, so they all make the same choice.
    if network == "demo" and not supervised:
        demo = settings.load_network()
        if settings.nodes_on_this_host(demo) == len(demo.nodes):
            settings = replace(settings, source=runnable_source(network))

    async def serve_and_exit() -> None:
        status = 0
        try:
            await serve(settings, terminal)
        except DeviceHung:
            logs.log.error("exiting, because the device has not come back")
            status = 1
        logging.shutdown()
        # A download or a measurement may still hold a thread, and a plain exit would wait for it.
        os._exit(status)

    try:
        uvloop.run(serve_and_exit())
    except InputError as error:
        if not (follower and follower.has_fallback):
            raise
        logs.log.error("cannot start with the changed network, and tries the saved one: %s", error)
        logging.shutdown()
        os.environ[FAILED_REVISION] = follower.offered.revision
        os.execv(sys.executable, sys.orig_argv)


def followed_url(source: str, allow_http: bool) -> str | None:
    """Return the URL of the node to follow, or None if `source` is a file or a preset."""
    if not source.lower().startswith(("http://", "https://")):
        return None
    try:
        url = base_url(source)
    except ValueError as error:
        raise InputError(f"the URL of the node to follow {error}") from error
    if url.startswith("http:") and not allow_http and not is_loopback(urlsplit(url).hostname or ""):
        raise InputError(
            f"anyone on the way to {url} could change this node's network and models; "
            "use https://, or add --allow-http on a private network"
        )
    return url


def _template(text: str) -> str:
    if "{name}" not in text:
        raise InputError(f"--peer-url {text} must hold {{name}}, as in http://{{name}}:8000")
    try:
        return base_url(text)
    except ValueError as error:
        raise InputError(f"--peer-url {text} {error}") from error
