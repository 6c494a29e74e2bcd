"""The error for bad input, which the user can correct."""

import importlib.util


class InputError(Exception):
    """A command was used wrongly, or a file is bad.

    The message names the cause. Commands print it, and exit with status 2.
    """


def require_extra(extra: str, module: str, purpose: str) -> None:
    """Refuse early, with the install command, when an optional dependency is missing."""
    if importlib.util.find_spec(module) is None:
        raise InputError(f"{purpose} needs {module}: run pip install 'infida[{extra}]'")
