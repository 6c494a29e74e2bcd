"""Changing a few values of a YAML file, and leaving every other character as it is.

The parser says where each value starts and ends, and a change replaces only that part of the text.
So comments, quotes and layout stay. Before the new text replaces the file, the caller reads it
back and checks that it means what was intended.
"""

import codecs
import hashlib
import json
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, cast

import yaml

from infida_base.document import Location
from infida_base.errors import InputError
from infida_base.files import encoding_of, home, locked, replacing

_LINE_WIDTH = 120
_INDENT = "  "


class BlockMapping(dict[str, Any]):
    """A mapping that is written with one key on each line. A plain dict is written as `{a: 1}`."""


class BlockList(list[Any]):
    """A list that is written with one item on each line. A plain list is written as `[a, b]`."""


class ExactKey(str):
    """A key that must match in letter case, such as a user's name. Other keys match in any case."""


class _Alias(yaml.Node):
    """One use of an anchor. Its marks say where `*name` is, and its value is the anchor's node."""


class _Loader(yaml.BaseLoader):
    """This loader gives each alias a node of its own. PyYAML would return the anchor's node."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        event: Any = self.peek_event()  # type: ignore[no-untyped-call]
        is_alias = isinstance(event, yaml.AliasEvent)
        node = super().compose_node(parent, index)
        if is_alias:
            return _Alias("", node, event.start_mark, event.end_mark)
        return node


def editing_lock(path: Path, kind: str) -> AbstractContextManager[None]:
    """Return the lock to hold from reading the file to saving it. `kind` starts the lock's name."""
    name = hashlib.sha256(bytes(path.resolve())).hexdigest()[:32]
    return locked(home() / "locks" / f"{kind}-{name}.lock")


class YamlEditor:
    """The text of one YAML file, whose top level is a mapping. Only `save` writes to the file.

    A location is the keys and list positions that lead to a value, such as `("nodes", 0, "keys")`.
    """

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._text = text.removesuffix("\n") + "\n"

    def is_list(self, location: Location) -> bool:
        """Return whether a list is written at `location`. One that `<<` merges in is not."""
        return isinstance(self._find(location), yaml.SequenceNode)

    def set(self, location: Location, value: object) -> None:
        """Replace the value at `location`, or add it with any mappings that are missing."""
        self._write_out_aliases_into(location)
        parent = self._find(location[:-1])
        step = location[-1]
        if isinstance(step, int):
            if not isinstance(parent, yaml.SequenceNode) or step >= len(parent.value):
                raise self._shared_by_anchor()
            self._replace_item(parent, parent.value[step], value)
        elif not isinstance(parent, yaml.MappingNode) or not parent.value:
            self.set(location[:-1], BlockMapping({step: value}))
        elif pair := _pair(parent, step):
            self._replace_value(parent, *pair, value)
        else:
            self._add_key(parent, step, value, after_blank_line=len(location) == 1)

    def append(self, location: Location, value: object) -> None:
        """Add `value` at the end of the list at `location`. Start the list if there is none."""
        items = self._find(location)
        if not isinstance(items, yaml.SequenceNode):
            self.set(location, BlockList([value]))
        elif not items.value:
            self._insert(items.end_mark.index - 1, _flow(value))
        elif items.flow_style:
            self._insert(self._end(items.value[-1]), f", {_flow(value)}")
        else:
            before_last_item = self._text[: items.value[-1].start_mark.index]
            indent = re.findall(r"^( *)-\s", before_last_item, re.MULTILINE)[-1]
            self._insert(self._line_end(self._end(items)), _block(BlockList([value]), indent))

    def save(
        self,
        is_as_intended: Callable[[Path], bool],
        before_replacing: Callable[[], None] | None = None,
    ) -> None:
        """Replace the file atomically. Its encoding, line ends and permissions stay.

        `is_as_intended` reads a scratch file that holds the new text. If it returns False or raises
        InputError, the file is left as it was. Otherwise `before_replacing` runs as the last step.
        """
        exists = self._path.exists()
        before = self._path.read_bytes() if exists else b""
        encoding = "utf-8-sig" if before.startswith(codecs.BOM_UTF8) else encoding_of(before)
        newline = "\r\n" if "\r\n" in before.decode(encoding) else "\n"
        with replacing(self._path.resolve()) as scratch:
            scratch.write_text(self._text, encoding=encoding, newline=newline)
            if exists:
                shutil.copymode(self._path, scratch)
            try:
                intended = is_as_intended(scratch)
            except InputError as error:
                raise self._refusal(str(error).replace(str(scratch), "the new text")) from error
            if not intended:
                raise self._shared_by_anchor()
            if before_replacing:
                before_replacing()

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self._path} is left as it was: {reason}")

    def _shared_by_anchor(self) -> InputError:
        return self._refusal(
            "the change would reach other entries through YAML anchors; write those entries out "
            "in full, with no anchor on this one"
        )

    def _root(self) -> yaml.Node:
        try:
            return cast(yaml.Node, yaml.compose(self._text, _Loader))
        except yaml.YAMLError as error:
            raise self._refusal("its layout is too unusual to change; edit it by hand") from error

    def _find(self, location: Location) -> yaml.Node | None:
        """Return the node at `location`. For an alias, return the node of its anchor."""
        return _resolved(_descend(self._root(), location))

    def _write_out_aliases_into(self, location: Location) -> None:
        """Replace each alias of an anchor in the value at `location` by a copy of what it means.

        That value is about to be replaced, and its anchors go with it.
        """
        root = self._root()
        old = _descend(root, location)
        if old is None:
            return
        span = range(old.start_mark.index, self._end(old))
        # The last alias goes first, so that the positions of the earlier ones stay valid.
        for alias in reversed(list(_aliases(root))):
            if alias.value.start_mark.index in span:
                self._replace(alias.start_mark.index, alias.end_mark.index, _copy_of(alias))

    def _replace_item(self, items: yaml.SequenceNode, old: yaml.Node, value: object) -> None:
        if items.flow_style or not _is_block(value):
            text = _flow(value)
        else:
            text = _block(value, " " * old.start_mark.column).lstrip()
        self._replace(old.start_mark.index, self._end(old), text)

    def _replace_value(
        self, mapping: yaml.MappingNode, key: yaml.Node, old: yaml.Node, value: object
    ) -> None:
        start = key.end_mark.index
        end = self._end(old)
        # If the old value starts on the next line, a comment may stand beside its key.
        beside_key = re.match(r" *:( +#.*)", self._text[start:end])
        comment = beside_key[1] if beside_key else ""
        if mapping.flow_style:
            self._replace(start, end, f": {_flow(value)}")
        elif _is_block(value):
            self._insert(self._line_end(end), _block(value, _indent_of(mapping) + _INDENT))
            if isinstance(old, yaml.ScalarNode):
                self._replace(old.start_mark.index, end, "")
            else:
                self._replace(start, end, f":{comment}")
        else:
            self._replace(start, end, f": {_flow(value)}{comment}")

    def _add_key(
        self, mapping: yaml.MappingNode, key: str, value: object, after_blank_line: bool
    ) -> None:
        end = self._end(mapping.value[-1][1])
        if mapping.flow_style:
            self._insert(end, f", {_scalar(key)}: {_flow(value)}")
            return
        text = _block(BlockMapping({key: value}), _indent_of(mapping))
        if after_blank_line:
            text = "\n" + text
        self._insert(self._line_end(end), text)

    def _end(self, node: yaml.Node) -> int:
        """Return the position after the node's last character."""
        # The end mark of a block lies after the comments that follow it, so ask its last value.
        if isinstance(node, yaml.CollectionNode) and not node.flow_style:
            return self._end(_children(node)[-1])
        # The end mark of a block of text lies after its line breaks.
        return len(self._text[: node.end_mark.index].rstrip("\n"))

    def _line_end(self, position: int) -> int:
        return self._text.index("\n", position)

    def _insert(self, position: int, text: str) -> None:
        self._replace(position, position, text)

    def _replace(self, start: int, end: int, text: str) -> None:
        self._text = self._text[:start] + text + self._text[end:]


def _resolved(node: yaml.Node | None) -> yaml.Node | None:
    return node.value if isinstance(node, _Alias) else node


def _descend(root: yaml.Node, location: Location) -> yaml.Node | None:
    """Return the node that is written at `location`, which may be an alias, or None."""
    node = root
    for step in location:
        parent = _resolved(node)
        if isinstance(step, int):
            if not isinstance(parent, yaml.SequenceNode) or step >= len(parent.value):
                return None
            node = parent.value[step]
        elif isinstance(parent, yaml.MappingNode) and (pair := _pair(parent, step)):
            node = pair[1]
        else:
            return None
    return node


def _pair(mapping: yaml.MappingNode, key: str) -> tuple[yaml.Node, yaml.Node] | None:
    """Return the nodes of `key` and of its value, or None if the mapping lacks that key."""
    for key_node, value_node in mapping.value:
        named = key_node.value if isinstance(key_node, _Alias) else key_node
        written = named.value.strip()
        if not isinstance(key, ExactKey):
            written = written.lower()
        if written == key:
            return key_node, value_node
    return None


def _children(node: yaml.Node) -> list[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        return [child for pair in node.value for child in pair]
    return node.value if isinstance(node, yaml.SequenceNode) else []


def _aliases(node: yaml.Node) -> Iterator[_Alias]:
    """Yield the aliases within `node`, in the order of the text."""
    if isinstance(node, _Alias):
        yield node
    for child in _children(node):
        yield from _aliases(child)


def _indent_of(mapping: yaml.MappingNode) -> str:
    return " " * int(mapping.value[0][0].start_mark.column)


def _copy_of(node: yaml.Node) -> str:
    """Return one line of YAML that means the same as `node`, and has no anchor or alias."""
    if isinstance(node, _Alias):
        return _copy_of(node.value)
    if isinstance(node, yaml.MappingNode):
        pairs = (f"{_copy_of(key)}: {_copy_of(value)}" for key, value in node.value)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(node, yaml.SequenceNode):
        return "[" + ", ".join(map(_copy_of, node.value)) + "]"
    unquoted = isinstance(node, yaml.ScalarNode) and node.style is None
    if unquoted and re.fullmatch(r"[\w.+~<-]*", node.value):
        return node.value or "null"
    return _scalar(node.value)


def _is_block(value: object) -> bool:
    return isinstance(value, BlockMapping | BlockList)


def _block(value: Any, indent: str) -> str:
    """Return the lines of a BlockMapping or a BlockList. Each line starts with its line break."""
    inner = indent + _INDENT
    text = ""
    if isinstance(value, BlockList):
        for item in value:
            written = _block(item, inner).lstrip() if _is_block(item) else _flow(item)
            text += f"\n{indent}- {written}"
        return text
    for key, item in value.items():
        start = f"{indent}{_scalar(key)}:"
        if _is_block(item):
            text += f"\n{start}{_block(item, inner)}"
        elif isinstance(item, list | tuple) and item:
            text += "\n" + _wrapped(start, item, inner)
        else:
            text += f"\n{start} {_flow(item)}"
    return text


def _wrapped(start: str, items: Sequence[object], indent: str) -> str:
    """Return `start` and then `[a, b]`. A long list goes on in further lines, after `indent`."""
    lines = [f"{start} [{_flow(items[0])}"]
    for item in map(_flow, items[1:]):
        if len(f"{lines[-1]}, {item},") > _LINE_WIDTH:
            lines[-1] += ","
            lines.append(indent + item)
        else:
            lines[-1] += f", {item}"
    return "\n".join(lines) + "]"


def _flow(value: object) -> str:
    """Return `value` as one line of YAML."""
    if isinstance(value, str):
        return _scalar(value)
    if isinstance(value, Mapping):
        pairs = (f"{_scalar(key)}: {_flow(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, Sequence):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    return repr(value).removesuffix(".0")


def _scalar(text: str) -> str:
    """Return `text`, in quotes if a parser could take it for syntax, a number, a date or a bool."""
    is_simple = re.fullmatch(r"\w([\w ./-]*\w)?", text)
    # YAML 1.2 has forms of numbers that PyYAML does not know, such as 1e3, 09 and 0o7.
    is_numeric = re.fullmatch(r"[\d.]+(e-?\d+)?|0o\d+", text, re.IGNORECASE)
    tag = yaml.resolver.Resolver().resolve(yaml.ScalarNode, text, (True, False))  # type: ignore[no-untyped-call]
    if is_simple and not is_numeric and tag == yaml.resolver.Resolver.DEFAULT_SCALAR_TAG:
        return text
    quoted = json.dumps(text, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08X}" for each in quoted)
