"""Warning of a flag that is given twice, where only the last value would count."""

from collections import Counter
from typing import Any

from infida_base.progress import note


def warn_of_repeated_flags(command: Any, arguments: list[str]) -> None:
    """`command` is the program's root, as Typer builds it."""
    words = iter(arguments)
    while getattr(command, "commands", None):
        if (command := command.commands.get(next(words, ""))) is None:
            return
    options = {name: each for each in command.params for name in each.opts if name[0] == "-"}
    values: dict[str, Counter[str]] = {}
    for word in words:
        if word == "--":
            break
        name, has_value, value = word.partition("=")
        if (option := options.get(name)) is not None and not option.is_flag:
            value = value if has_value else next(words, "")
            if not option.multiple:
                values.setdefault(name, Counter())[value] += 1
    for name, given in values.items():
        if len(given) > 1:
            note(f"warning: {name} takes one value, so only the last one counts")
