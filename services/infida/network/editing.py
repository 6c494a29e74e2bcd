"""Changing a few values of a network file, and leaving every other character as it is."""

import codecs
import hashlib
import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import yaml

from infida.network.loading import PRESETS, load_network
from infida.network.schema import NetworkSpec
from infida_base.errors import InputError
from infida_base.files import encoding_of, home, locked, read_text, replacing


class NetworkEditor:
    """Each change is made to the text and to `_values`, and the two must agree in the end."""

    def __init__(self, path: Path) -> None:
        self.path, self.network = path, load_network(path)
        self._text, self._values = read_text(path), self.network.spec.model_dump(mode="json")

    def add_entry(self, section: str, entry: dict[str, Any]) -> None:
        self._values.setdefault(section, []).append(entry)
        root = self._root()
        name, entries = _pair(root, section)
        if isinstance(entries, yaml.SequenceNode):
            self._append(entries, entry)
        elif root.flow_style:
            self._set_in(root, section, [entry])
        else:
            indent = " " * root.value[0][0].start_mark.column
            line = f"\n{indent}  - {_flow(entry)}"
            if name and entries:
                self._splice(self._line_end(_end(entries)), line)
                self._splice(entries.start_mark.index, "", _end(entries))
            else:
                self._splice(self._line_end(_end(root)), f"\n\n{indent}{section}:{line}")

    def set_value(self, section: str, position: int, key: str, value: object) -> None:
        self._values[section][position][key] = value
        self._set_in(self._entry(section, position), key, value)

    def add_to_list(self, section: str, position: int, key: str, value: str) -> None:
        values = self._values[section][position]
        values[key] = [*values.get(key, ()), value]
        entry = self._entry(section, position)
        if isinstance(items := _pair(entry, key)[1], yaml.SequenceNode):
            self._append(items, value)
        else:
            self._set_in(entry, key, values[key])

    def save(self) -> None:
        before = self.path.read_bytes()
        encoding = "utf-8-sig" if before.startswith(codecs.BOM_UTF8) else encoding_of(before)
        newline = "\r\n" if "\r\n" in before.decode(encoding) else "\n"
        text = self._text.removesuffix("\n") + "\n"
        with replacing(self.path.resolve()) as scratch:
            scratch.write_text(text, encoding=encoding, newline=newline)
            shutil.copymode(self.path, scratch)
            self._verify(scratch)

    def _verify(self, scratch: Path) -> None:
        try:
            saved = load_network(scratch, self.network.catalog).spec
        except InputError as error:
            reason = str(error).replace(str(scratch), "the new text")
            raise InputError(f"{self.path} is left as it was: {reason}") from error
        if saved != NetworkSpec.model_validate(self._values):
            raise self._shared_by_anchor()

    def _shared_by_anchor(self) -> InputError:
        return InputError(
            f"{self.path} is left as it was: the change would reach other entries through a YAML "
            "anchor; write this entry out in full, with no anchor on it"
        )

    def _root(self) -> yaml.MappingNode:
        return cast(yaml.MappingNode, yaml.compose(self._text, yaml.BaseLoader))

    def _entry(self, section: str, position: int) -> yaml.MappingNode:
        _, entries = _pair(self._root(), section)
        if entries is None:
            raise self._shared_by_anchor()
        entry: yaml.MappingNode = entries.value[position]
        return entry

    def _set_in(self, mapping: yaml.MappingNode, key: str, value: object) -> None:
        name, old = _pair(mapping, key)
        if name and old:
            self._splice(name.end_mark.index, f": {_flow(value)}", _end(old))
            return
        # After the entry's name, which is one line long and no alias.
        name, old = _pair(mapping, "name")
        after = _end(old or mapping.value[-1][1])
        if mapping.flow_style:
            self._splice(after, f", {key}: {_flow(value)}")
        else:
            indent = " " * mapping.value[0][0].start_mark.column
            self._splice(self._line_end(after), f"\n{indent}{key}: {_flow(value)}")

    def _append(self, items: yaml.SequenceNode, value: object) -> None:
        if not items.value:
            self._splice(items.end_mark.index - 1, _flow(value))
        elif items.flow_style:
            self._splice(_end(items.value[-1]), f", {_flow(value)}")
        else:
            dash = self._text.rindex("-", 0, items.value[-1].start_mark.index)
            indent = self._text[self._text.rindex("\n", 0, dash) + 1 : dash]
            self._splice(self._line_end(_end(items)), f"\n{indent}- {_flow(value)}")

    def _line_end(self, index: int) -> int:
        # A block of text ends after its last line break.
        return f"{self._text}\n".index("\n", index - (self._text[index - 1] == "\n"))

    def _splice(self, start: int, text: str, end: int | None = None) -> None:
        self._text = self._text[:start] + text + self._text[start if end is None else end :]


@contextmanager
def editing(source: str) -> Iterator[NetworkEditor]:
    """Yield an editor, and save if the block succeeds. Other processes wait for the lock."""
    if source in PRESETS:
        raise InputError(f"the preset '{source}' cannot change; copy {PRESETS[source]} first")
    path = Path(source)
    name = hashlib.sha256(bytes(path.resolve())).hexdigest()[:32]
    with locked(home() / "locks" / f"network-{name}.lock"):
        editor = NetworkEditor(path)
        yield editor
        editor.save()


def _pair(mapping: yaml.MappingNode, key: str) -> tuple[yaml.Node, yaml.Node] | tuple[None, None]:
    return next((pair for pair in mapping.value if pair[0].value.lower() == key), (None, None))


def _end(node: yaml.Node) -> int:
    """Where its last value ends. A block's own mark lies after the comments that follow it."""
    if isinstance(node, yaml.CollectionNode) and not node.flow_style:
        # An alias has the place of its anchor, so the last item need not end last.
        items = node.value if isinstance(node, yaml.SequenceNode) else sum(node.value, ())
        return max(map(_end, items))
    return int(node.end_mark.index)


def _flow(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        plain = value.replace("-", "_").isidentifier() and yaml.safe_load(value) == value
        return value if plain else json.dumps(value, ensure_ascii=False)
    if isinstance(value, Sequence):
        return f"[{', '.join(map(_flow, value))}]"
    return repr(value).removesuffix(".0")
