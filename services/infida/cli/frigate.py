"""`infida frigate`: serve Frigate's ZeroMQ detector from a node."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from infida.cli import options
from infida.client import DEFAULT_URL
from infida_base.errors import require_extra
from infida_base.flags import number


def frigate(
    listen: Annotated[
        str, typer.Option(help="Where Frigate connects. The protocol has no authentication.")
    ] = "tcp://127.0.0.1:5555",
    url: options.Url = DEFAULT_URL,
    task: options.Task = None,
    labelmap: Annotated[
        Path | None, typer.Option(help="Frigate's labelmap_path.", show_default="its built-in map")
    ] = None,
    timeout_ms: Annotated[float, number("Frigate's request_timeout_ms.", 10, 60_000)] = 200,
) -> None:
    """Be a ZeroMQ detector for Frigate, until SIGINT or SIGTERM."""
    require_extra("cameras", "zmq", "infida frigate")
    from infida.cameras.frigate.bridge import Bridge
    from infida.cameras.frigate.protocol import DEFAULT_LABELS, read_label_map

    labels = read_label_map(labelmap) if labelmap else DEFAULT_LABELS
    asyncio.run(Bridge(url, task, labels, timeout_ms).serve(listen))
