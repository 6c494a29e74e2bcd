"""The `infida` command. Each subcommand has a module, imported only when it is needed.

May import everything. Nothing imports it.
"""

import importlib
import io
import sys
from typing import Annotated

import typer

from infida.cli.repeated import warn_of_repeated_flags
from infida_base.errors import InputError
from infida_base.http.settings import keep_loopback_from_proxies

# Each module has a function with the module's name, or an `app` if it has subcommands.
COMMANDS = [
    "survey", "up", "node", "check", "detect", "watch", "frigate", "status", "load", "rehearse",
    "simulate", "reproduce", "models", "keys", "deploy", "doctor",
]  # fmt: skip


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("infida"))
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """An inference delivery network: a CDN for machine-learning models."""


def build_app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    # A node should not pay, in memory and start-up time, for the other commands' imports.
    chosen = arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS
    for name in chosen:
        module = importlib.import_module(f"infida.cli.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(getattr(module, name))
    return app


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper) and "utf" not in sys.stdout.encoding.lower():
        # Tables have signs like ×, which an ASCII terminal cannot show.
        sys.stdout.reconfigure(errors="replace")
    keep_loopback_from_proxies()
    try:
        command = typer.main.get_command(build_app(arguments))
        warn_of_repeated_flags(command, arguments)
        command(arguments, prog_name="infida")
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
