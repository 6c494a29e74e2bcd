"""Tables for the terminal, in which a user's names are never read as markup."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a table. A heading that starts with `>` marks a right-aligned column of numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        table.add_column(
            name.lstrip(">"), justify="right" if name.startswith(">") else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(str, row))
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 1000
    if title:
        console.print(title, style="bold")
    console.print(table)


def printable(text: str) -> str:
    """Replace unprintable characters, so that another node's text cannot control the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
