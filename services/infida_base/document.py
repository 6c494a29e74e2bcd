"""YAML that people write, checked against a schema, with every fault tied to its line.

Scalars stay text until the schema asks for a number, so `no`, `010` and `3.10` survive as names.
"""

import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import yaml
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails, PydanticCustomError

from infida_base.errors import InputError
from infida_base.files import read_text

Location = tuple[str | int, ...]

# YAML aliases can expand a small file into a huge one.
_MAX_VALUES = 500_000
_MAX_DEPTH = 32
_MAX_FAULTS = 10


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name.

    It suggests the nearest known name, or else lists all known names.
    """
    names = list(known)
    by_fold = {name.casefold(): name for name in names}
    if close := difflib.get_close_matches(word.casefold(), by_fold, n=1):
        return f"did you mean '{by_fold[close[0]]}'?"
    return f"use one of: {', '.join(names)}"


def _printable(name: str) -> str:
    if not name.isprintable():
        raise ValueError("a name must not hold line breaks or invisible characters")
    return name


Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_printable)]
# ImageNet names a class by all its synonyms.
ClassName = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]


def added_key(default: Any, **limits: Any) -> Any:
    """Return the field for a key that the first release does not know.

    The key is not dumped while it has its default. So a file without the key has the same
    fingerprint in every release.
    """
    return Field(default, exclude_if=lambda value: value == default, **limits)


class _Blank(str):
    """This is an unquoted `null`, `~` or empty value.

    It counts as absent, unless the schema wants a name there.
    """


class Section(BaseModel):
    """A section is a mapping in a user's file.

    Its keys match in any letter case, and unknown keys are refused.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        values = {}
        for written, value in data.items():
            key = str(written).lower()
            if key not in cls.model_fields:
                context = {"key": written, "hint": suggest(key, cls.model_fields)}
                raise PydanticCustomError("unknown_key", "unknown key; {hint}", context)
            if not isinstance(value, _Blank) or (value and cls.model_fields[key].annotation is str):
                values[key] = value
        return values


SectionT = TypeVar("SectionT", bound=Section)


class Document:
    """Holds the values of one YAML file, and the line that each value came from."""

    def __init__(
        self, path: Path, quotes_values: bool = True, list_key: str = "", text: str | None = None
    ) -> None:
        """Read the file, or raise InputError.

        Without `quotes_values`, errors leave out the wrong value, which may be a password. With
        `list_key`, a file that is only a list is read as if that key held the list. With `text`,
        no file is read, and `path` only names it.
        """
        self.path, self._quotes_values = path, quotes_values
        self.blanks: dict[Location, str] = {}
        """These keys have no value. Each has its spelling of that: nothing, `null` or `~`."""
        self._lines: dict[Location, int] = {}
        self._values = 0
        text = read_text(path) if text is None else text
        try:
            root = yaml.compose(text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            hint = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
            if "\xa0" in text:
                hint += "; replace the file's non-breaking spaces with plain ones"
            problem = ", ".join(filter(None, [error.context, error.problem]))
            raise InputError(f"{path}, line {line}: not valid YAML: {problem}{hint}") from error
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            raise InputError(f"{path}, line {line}: remove the control character") from error
        except (RecursionError, ValueError, OverflowError) as error:
            raise InputError(f"{path}: not valid YAML: {error}") from error
        self.data: dict[str, Any]
        if isinstance(root, yaml.MappingNode):
            self.data = self._read(root, ())
        elif list_key and isinstance(root, yaml.SequenceNode):
            self.data = {list_key: self._read(root, (list_key,))}
        elif list_key:
            raise InputError(f"{path}, line 1: expected a list of {list_key}, each after '- '")
        else:
            raise InputError(f"{path}, line 1: expected keys and values, such as 'version: 1'")

    def parse(self, schema: type[SectionT], version: int) -> SectionT:
        """Check the values against `schema`, which describes format `version`."""
        written = next((v for k, v in self.data.items() if k.lower() == "version"), version)
        if str(written) not in (str(version), f"{version}.0"):
            raise self.error(
                ("version",),
                f"this release reads version {version}, not {written}; "
                "upgrade infida or correct the number",
            )
        try:
            return schema.model_validate(self.data)
        except ValidationError as error:
            # A list whose items are all at fault is reported as too short as well.
            faults = [f for f in error.errors() if f["type"] != "too_short" or not f["input"]]
            lines = [str(self._explain(fault)) for fault in faults[:_MAX_FAULTS]]
            raise InputError("\n".join(lines)) from error

    def error(self, location: Location, message: str) -> InputError:
        """Return an error that names the file, the line and the key at `location`."""
        nearest = _folded(location)
        while nearest and nearest not in self._lines:
            nearest = nearest[:-1]
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in location).lstrip(".")
        return InputError(f"{self.path}, line {self._lines.get(nearest, 1)}: {key}: {message}")

    def _explain(self, fault: ErrorDetails) -> InputError:
        location, message = fault["loc"], fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "unknown_key":
            return self.error((*location, fault["ctx"]["key"]), message)
        if fault["type"] == "missing":
            return self.error(location, "this is required; add it")
        if fault["type"] in ("model_type", "dict_type"):
            message = "should be keys and values, such as {name: ...}"
        elif fault["type"] in ("tuple_type", "list_type"):
            message = "should be a list, such as [a, b]"
        quoted = self._quotes_values and isinstance(fault["input"], str)
        found = f" (found '{fault['input']}')" if quoted else ""
        return self.error(location, message.removeprefix("Input ") + found)

    def _read(self, node: yaml.Node, location: Location) -> Any:
        self._values += 1
        self._lines.setdefault(_folded(location), node.start_mark.line + 1)
        if self._values > _MAX_VALUES or len(location) > _MAX_DEPTH:
            raise self.error(location[:1], "too large or too deeply nested; check the aliases")
        if isinstance(node, yaml.MappingNode):
            return self._read_mapping(node, location)
        if isinstance(node, yaml.SequenceNode):
            return [self._read(item, (*location, i)) for i, item in enumerate(node.value)]
        plain = isinstance(node, yaml.ScalarNode) and node.style is None
        if plain and node.value in ("", "~", "null"):
            self.blanks[_folded(location)] = node.value
            return _Blank(node.value)
        return node.value

    def _read_mapping(self, node: yaml.MappingNode, location: Location) -> dict[str, Any]:
        values: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        seen: dict[str, int] = {}
        for key_node, value_node in node.value:
            line = key_node.start_mark.line + 1
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{self.path}, line {line}: a key must be a plain word")
            key = key_node.value.strip()
            self._lines[_folded((*location, key))] = line
            if (first := seen.get(key.lower())) is not None:
                raise self.error((*location, key), f"duplicate key, first on line {first}")
            seen[key.lower()] = line
            value = self._read(value_node, (*location, key))
            if key != "<<":
                values[key] = value
                continue
            for base in value if isinstance(value, list) else [value]:
                if not isinstance(base, dict):
                    raise self.error((*location, key), "only keys and values can be merged")
                merged = base | merged
        for key, value in merged.items():
            if isinstance(value, _Blank) and key not in values:
                self.blanks[_folded((*location, key))] = str(value)
        return merged | values


def _folded(location: Location) -> Location:
    return tuple(part.lower() if isinstance(part, str) else part for part in location)
