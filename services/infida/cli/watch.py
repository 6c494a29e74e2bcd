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
    still: Annotated[
        Path | None,
        typer.Option(help="Only save one frame with a grid and the shapes, to a file or a folder."),
    ] = None,
    snapshots: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save a JPEG for each event in this folder.")
    ] = None,
    snapshots_mb: Annotated[float, number("Delete the oldest beyond this size.", 0.01, 1e9)] = 500,
    mqtt: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="INFIDA_MQTT",
            help="Publish events and counts, as in mqtt://user:password@host.",
        ),
    ] = None,
    mqtt_cert: Annotated[
        Path | None,
        typer.Option(envvar="INFIDA_MQTT_CERT", help="Show the broker this PEM certificate."),
    ] = None,
    mqtt_key: Annotated[
        Path | None,
        typer.Option(envvar="INFIDA_MQTT_KEY", help="Its key, if that is in a file of its own."),
    ] = None,
    webhook: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="INFIDA_WEBHOOK",
            help="Post each event as JSON. INFIDA_WEBHOOK_SECRET signs it.",
        ),
    ] = None,
    keep_events: Annotated[
        int, number("How many events may wait on disk for each receiver.", 1, 1e8)
    ] = 100_000,
    take_events: Annotated[
        list[Path] | None,
        typer.Option(metavar="STORE", help="Also send all events that wait for another address."),
    ] = None,
    tiles: options.Tiles = None,
) -> None:
    """Watch videos and cameras, and report who comes, stays in a zone, or crosses a line."""
    for module in ("av", "paho"):
        require_extra("cameras", module, "infida watch")
    from infida.cameras import watching
    from infida.cameras.camera import Settings
    from infida.cameras.destinations import Flags
    from infida.cameras.outputs.stills import save_stills
    from infida.cameras.reloading import SourceList

    source_list = SourceList(sources, task, fps)
    if still:
        worked = save_stills(source_list.read(), still)
    else:
        flags = Flags(
            as_json,
            draw,
            snapshots,
            snapshots_mb,
            mqtt,
            webhook,
            keep_events,
            mqtt_cert,
            mqtt_key,
            take_events or (),
        )
        worked = watching.watch(source_list, Settings(url, min_score, every_frame, tiles), flags)
    if not worked:
        raise typer.Exit(2)
