"""Reading the files in which people keep their class names."""

import ast
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from infida_base.document import Document
from infida_base.errors import InputError
from infida_base.files import read_text
from infida_models.labels import BACKGROUND, COCO, MAX_NAME_LENGTH, is_name, respelled

_NUMBERED = re.compile(r"\"?(\d{1,6})\"?( *[,;:\t]| )\s*(\S.*)")
_SYNSET = re.compile(r"n\d{8}\s+(\S.*)")
# A plain list may start with a name such as [unknown].
_LITERAL = re.compile(r"\s*(\{|\[\s*[\"'\[\]{])")
_LABEL_MAP = re.compile(r"^\s*item\s*:?\s*\{", re.MULTILINE)
_FIELD = re.compile(r"\b(id|name|display_name)\s*:\s*(?:([\"'])(.*?)\2|(\d+))")


def read_class_names(source: str | Path) -> tuple[str, ...]:
    """Read `coco`, or a file in any form that docs/custom-models.md lists."""
    path = Path(source)
    if str(source) == "coco" and not path.is_file():
        return COCO
    if path.suffix.lower() in (".yaml", ".yml"):
        return respelled(_from_data_file(path))
    text = read_text(path)
    if _LABEL_MAP.search(text):
        return respelled(_from_label_map(path, text))
    if _LITERAL.match(text):
        return respelled(_from_literal(path, text))
    numbered = enumerate(text.split("\n"), 1)
    lines = {number: line.strip() for number, line in numbered if line.strip(" \t\xa0,;")}
    if not lines:
        raise InputError(f"{path} is empty; write one class name a line")
    names = _without_numbers(path, lines)
    for number, name in zip(lines, names, strict=True):
        if not is_name(name):
            raise InputError(
                f"{path}, line {number}: this is no class name; write one name a line, "
                f"of at most {MAX_NAME_LENGTH} visible characters"
            )
    return respelled(names)


def _without_numbers(path: Path, lines: dict[int, str]) -> list[str]:
    """Return the names without a prefix such as `0,` or `n01440764 `, if every line has one.

    In such a list, also drop the synonyms that follow each name.
    """
    synsets = [match for line in lines.values() if (match := _SYNSET.fullmatch(line))]
    if len(synsets) == len(lines):
        return [_plain(match[1].split(",")[0]) for match in synsets]
    numbered = [match for line in lines.values() if (match := _NUMBERED.fullmatch(line))]
    first = int(numbered[0][1]) if len(numbered) == len(lines) else None
    # "1 euro" and "30 limit" are names. A numbering starts at 0, or at 1 with punctuation.
    if first is None or first > (0 if numbered[0][2] == " " else 1):
        return [_plain(line) for line in lines.values()]
    for expected, (line, match) in enumerate(zip(lines, numbered, strict=True), first):
        if int(match[1]) != expected:
            raise InputError(
                f"{path}, line {line}: expected class number {expected}, found {match[1]}; "
                "list every class once, in order"
            )
    return [_plain(match[3].split(",")[0]) for match in numbered]


def _plain(name: str) -> str:
    return " ".join(name.strip(" \t\"',;").split())


def _from_data_file(path: Path) -> list[str]:
    document = Document(path)
    names = document.data.get("names")
    if isinstance(names, dict):
        names = [names.get(str(number)) for number in range(len(names))]
    listed = names if isinstance(names, list) else []
    if not listed or not all(isinstance(name, str) and is_name(name) for name in listed):
        raise document.error(("names",), "should list the class names, or number them from 0")
    return [name.strip() for name in listed]


def _from_literal(path: Path, text: str) -> list[str]:
    """Read the names from a list or a mapping, as JSON or Python writes it."""
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError):
            names = _listed(parse(text.strip()))
            if names and all(map(is_name, names)):
                return names
    raise InputError(
        f'{path} should list the class names, as in ["cat", "dog"], or number them from 0, as in '
        '{"0": "cat", "1": "dog"}; or write one name a line'
    )


def _listed(value: Any) -> list[str]:
    if isinstance(value, dict):
        if key := next((key for key in ("id2label", "names") if key in value), None):
            return _listed(value[key])
        # Keras saves the numbers by name.
        by_name = all(isinstance(number, int) for number in value.values())
        if by_name:
            numbered = {str(number): name for name, number in value.items()}
        else:
            numbered = {str(number): name for number, name in value.items()}
        value = [numbered.get(str(number)) for number in range(len(numbered))]
        # ImageNet's index has a synset before each name.
        value = [name[1] if isinstance(name, list) and len(name) == 2 else name for name in value]
    return [_plain(name) if isinstance(name, str) else "" for name in value]


def _from_label_map(path: Path, text: str) -> list[str]:
    """Read the names from TensorFlow's label map. It counts from 1, and may leave numbers out."""
    names = {}
    for place, item in enumerate(_LABEL_MAP.split(text)[1:], 1):
        # Only the first value of each field counts, since key points inside an item have ids too.
        fields: dict[str, str] = {}
        for match in _FIELD.finditer(item):
            fields.setdefault(match[1], match[3] or match[4] or "")
        number = fields.get("id", "")
        name = fields.get("display_name") or fields.get("name", "")
        if not number.isdecimal() or len(number) > 5 or not is_name(name) or int(number) in names:
            raise InputError(f"{path}: item {place} needs a name, and an id that no other item has")
        names[int(number)] = name
    return [names.get(n, "N/A" if n else BACKGROUND) for n in range(max(names) + 1)]
