"""Arguments and flags that several commands share."""

import math
from enum import StrEnum
from typing import Annotated

import typer


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def _finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("must be a finite number")
    return value


NetworkArgument = Annotated[
    str, typer.Argument(metavar="NETWORK", help="A network file, or demo, paper-1 or paper-2.")
]
BasePort = Annotated[
    int,
    typer.Option(min=1, max=65_535, help="A node without a url listens here plus its position."),
]
SlotSeconds = Annotated[
    float | None,
    typer.Option(
        min=0.05,
        max=86_400,
        callback=_finite,
        help="How often nodes decide what to hold.",
        show_default="the file's",
    ),
]
PolicyName = Annotated[
    str, typer.Option(help="infida-stable, infida, olag, lru, repository, or module:Class.")
]
Fresh = Annotated[
    bool, typer.Option("--fresh", help="Ignore saved state and start with no models.")
]
LogFormatFlag = Annotated[
    LogFormat, typer.Option(envvar="INFIDA_LOG_FORMAT", help="json writes one object a line.")
]
LogLevelFlag = Annotated[
    LogLevel, typer.Option(envvar="INFIDA_LOG_LEVEL", help="warning hides loads and evictions.")
]
Url = Annotated[str, typer.Option(help="The node to ask.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
