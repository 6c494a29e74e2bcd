"""The names under which audits keep what they know of each form of a variant.

A variant's plain form has the variant's own name. No name in a catalog can hold a tab.
"""

_TILES, _USUAL = "\ttiles", "usual\t"


def form_name(variant: str, tiles: bool) -> str:
    return variant + _TILES if tiles else variant


def as_usual(name: str) -> str:
    """Return the name that a form of a task's usual family has in the audits of its trial."""
    return _USUAL + name


def has_tiles(name: str) -> bool:
    return name.endswith(_TILES)


def is_usual(name: str) -> bool:
    return name.startswith(_USUAL)


def is_own(name: str) -> bool:
    """Return whether this is the plain form of one of the task's own variants."""
    return not (has_tiles(name) or is_usual(name))


def plain(name: str) -> str:
    """Return the name of the same model's form without tiles."""
    return name.removesuffix(_TILES)


def variant_of(name: str) -> str:
    return plain(name).removeprefix(_USUAL)


def shown(name: str) -> str:
    return f"{variant_of(name)} with tiles" if has_tiles(name) else variant_of(name)
