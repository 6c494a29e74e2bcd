"""Darknet's cfg format: sections of keys and values, with their line numbers.

Darknet ignores unknown keys. We refuse them, because one could change the model's result.
"""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.files import read_text, refuse_failed_download
from infida_models.darknet.keys import ALIASES, HARMLESS, NEUTRAL, USED

_MAX_NUMBER = 1_000_000
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


@dataclass
class Block:
    """A block is one `[section]` of a cfg."""

    kind: str
    origin: str
    line: int
    values: dict[str, str] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)

    def error(self, message: str, key: str | None = None) -> InputError:
        subject = f"[{self.kind}] {key}" if key else f"[{self.kind}]"
        line = self.lines.get(key or "", self.line)
        return InputError(f"{self.origin}, line {line}: {subject}: {message}")

    def numbers(self, key: str) -> list[float]:
        if key not in self.values:
            raise self.error("this is required; add it", key)
        words = self.values[key].rstrip(",").split(",")
        if not all(_NUMBER.fullmatch(word) and abs(float(word)) <= _MAX_NUMBER for word in words):
            raise self.error(f"'{self.values[key]}' is not a usable number or list of numbers", key)
        return [float(word) for word in words]

    def integers(self, key: str) -> list[int]:
        numbers = self.numbers(key)
        if not all(number.is_integer() for number in numbers):
            raise self.error(f"'{self.values[key]}' should be whole numbers", key)
        return [int(number) for number in numbers]

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.values and default is not None:
            return default
        first, *more = self.numbers(key)
        if more:
            raise self.error(f"'{self.values[key]}' should be one number, such as 1.5", key)
        return first

    def integer(
        self, key: str, default: int | None = None, least: int = 1, most: float = math.inf
    ) -> int:
        value = float(self.number(key, default))
        if not value.is_integer() or not least <= value <= most:
            bounds = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
            raise self.error(f"should be a whole number {bounds}, not {value:g}", key)
        return int(value)

    def flag(self, key: str) -> bool:
        return bool(self.integer(key, 0, least=0, most=1))


@dataclass(frozen=True)
class Cfg:
    net: Block
    layers: list[Block]

    @property
    def size(self) -> tuple[int, int]:
        return self.net.integer("width"), self.net.integer("height")


def read_cfg(path: Path) -> Cfg:
    refuse_failed_download(path)
    try:
        text = read_text(path)
    except InputError:
        # Only comments can be outside ASCII, so their encoding does not matter.
        text = path.read_text("latin-1")
    return parse_cfg(text, str(path))


def parse_cfg(text: str, origin: str) -> Cfg:
    blocks: list[Block] = []
    for number, written in enumerate(text.split("\n"), 1):
        line = "".join(written.partition("#")[0].split()).lower()
        if not line or line.startswith(";"):
            continue
        if header := re.fullmatch(r"\[(\w+)\]", line):
            blocks.append(_start(ALIASES.get(header[1], header[1]), origin, number, not blocks))
        elif blocks and (pair := re.fullmatch(r"(\w+)=(.*)", line)):
            _add(blocks[-1], pair[1], pair[2], number)
        else:
            expected = "[section] or key=value" if blocks else "a Darknet cfg, starting with [net]"
            raise InputError(f"{origin}, line {number}: expected {expected}: {written[:60]!r}")
    if len(blocks) < 2:
        raise InputError(f"{origin} has no layers; is it the whole cfg file?")
    return Cfg(blocks[0], blocks[1:])


def _start(kind: str, origin: str, line: int, first: bool) -> Block:
    block = Block(kind, origin, line)
    if first != (kind == "net"):
        raise block.error("a cfg starts with [net], and has only one")
    if kind not in USED:
        supported = ", ".join(kind for kind in USED if kind != "net")
        raise block.error(
            f"this layer is not supported (only {supported}); export the model to ONNX instead"
        )
    return block


def _add(block: Block, key: str, value: str, line: int) -> None:
    if key in HARMLESS["net" if block.kind == "net" else "layer"]:
        return
    earlier = block.lines.get(key)
    block.lines[key] = line
    if block.values.setdefault(key, value) != value:
        raise block.error(f"has another value on line {earlier}; remove one", key)
    if key in USED[block.kind]:
        return
    if key not in NEUTRAL:
        hint = suggest(key, USED[block.kind]) if USED[block.kind] else "this layer takes none"
        raise block.error(f"unknown key, which might change the result; {hint}", key)
    neutral = NEUTRAL[key]
    written = value if isinstance(neutral, str) else block.number(key)
    if written != neutral:
        raise block.error(
            f"'{value}' changes the result and is not supported; export the model to ONNX instead",
            key,
        )
