"""`infida watch`: detect objects in video files and cameras."""

from pathlib import Path
from typing import Annotated

import typer

from infida.cli import options
from infida.client import DEFAULT_URL
from infida_base.errors import require_extra
from infida_base.flags import number


def watch(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...",
            help="Video files, RTSP or HTTP streams, /dev/video0, or a YAML file of cameras.",
        ),
    ],
    url: options.Url = DEFAULT_URL,
    task: options.Task = None,
    fps: Annotated[float, number("Look at this many frames a second.", 0.01, 240)] = 5,
    every_frame: Annotated[
        bool, typer.Option("--every-frame", help="Also infer frames in which nothing changed.")
    ] = False,
    min_score: Annotated[float, number("Drop weaker results.", 0, 1)] = 0.4,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a line of JSON for each frame.")
    ] = False,
    draw: Annotated[
        Path | None,
        typer.Option(help="Write a video with boxes to this file, or for several this folder."),
    ] = None,
    mqtt: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="INFIDA_MQTT",
            help="Publish events and counts, as in mqtt://user:password@host.",
        ),
    ] = None,
) -> None:
    """Watch videos and cameras, and report the objects that appear and leave."""
    for module in ("av", "paho"):
        require_extra("cameras", module, "infida watch")
    from infida.cameras import watching
    from infida.cameras.camera import Settings
    from infida.cameras.sources import read_sources

    settings = Settings(url, min_score, every_frame)
    if not watching.watch(read_sources(sources, task, fps), settings, as_json, draw, mqtt):
        raise typer.Exit(2)
