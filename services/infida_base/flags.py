"""Command-line flags that `infida` and the load generator both use."""

from typing import Annotated, Any

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def number(meaning: str, low: float, high: float, default: str | bool = True) -> Any:
    """Return a numeric flag with bounds. Unlike typer's own bounds, these also refuse NaN."""

    def check(value: float | None) -> float | None:
        if value is not None and not low <= value <= high:
            raise typer.BadParameter(f"should be from {low:g} to {high:g}")
        return value

    return typer.Option(metavar="N", callback=check, help=meaning, show_default=default)
