"""Arguments and flags that several commands share."""

from typing import Annotated, Literal

import typer

from infida_base.flags import number

NetworkArgument = Annotated[
    str,
    typer.Argument(
        metavar="NETWORK", help="A network file, or demo, demo-detr, paper-1 or paper-2."
    ),
]
BasePort = Annotated[
    int,
    typer.Option(min=1, max=65_535, help="A node without a url listens here plus its position."),
]
SlotSeconds = Annotated[
    float | None, number("How often nodes decide what to hold.", 0.05, 86_400, "the file's")
]
POLICIES = "infida-stable, infida, infida-coupled, olag, lru, repository, or module:Class."
PolicyName = Annotated[str, typer.Option(help=POLICIES)]
Fresh = Annotated[
    bool, typer.Option("--fresh", help="Ignore saved state and start with no models.")
]
LogFormat = Annotated[
    Literal["text", "json"],
    typer.Option(envvar="INFIDA_LOG_FORMAT", help="json writes one object a line."),
]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"],
    typer.Option(envvar="INFIDA_LOG_LEVEL", help="warning hides loads and evictions."),
]
Url = Annotated[str, typer.Option(help="The node to ask.")]
Task = Annotated[str | None, typer.Option(help="What to look for.", show_default="the first")]
Tiles = Annotated[
    bool | None,
    typer.Option(
        "--tiles/--no-tiles",
        help="Also run the model on tiles of the image, to find small objects.",
        show_default="as the task says",
    ),
]
