"""The parameters of an inference request: their names, ranges and meanings, for every face."""

import difflib
import hashlib
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qsl

from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import NOT_STATED, Query
from infida_models.vision.results import HIGHEST_MAX_DETECTIONS

MAX_QUERY_BYTES = 2048
MAX_SOURCE_LETTERS = 64
_MOST_UNKNOWN = 5
# A forwarded query also names each node that the request has passed.
_MAX_FORWARDED_QUERY_BYTES = 32 << 10
NUMBERS = {
    "min_score": (0, 1, "Drop weaker results"),
    "min_accuracy": (0, 100, "Use no model that is less accurate"),
    "max_latency_ms": (0, 1e9, "Use no model expected to take longer"),
    "timeout_ms": (1000, 60_000, "Give up after this long"),
    "max_detections": (1, HIGHEST_MAX_DETECTIONS, "Give at most this many boxes; 300 by default"),
    "max_overlap": (0, 1, "Drop a box that overlaps a better one of its class by more"),
}
_WHOLE_NUMBERS = ("max_detections",)
FLAGS = {
    "explain": "Say why this model won",
    "shrink": "Let the node make the image smaller for a narrow link",
    "escalate": "Let a doubtful frame go on to a better model, if its task has escalate",
    "raw_scores": "Give the model's own scores, without its calibration",
    "tiles": "Also run the model on tiles of the image, to find small objects",
    "downscaled": "The client has made this frame smaller, and can send a full one for an audit",
}
# A name like one of these is refused as a typing mistake. Later parameters are not listed, since a
# client that sends a name like theirs, such as `title`, must keep working.
_GUARDED = (
    "task", "min_score", "min_accuracy", "max_latency_ms", "timeout_ms", "explain", "shrink",
    "escalate", "raw_scores",
)  # fmt: skip
_WORDS = {"true": True, "1": True, "yes": True, "": True, "false": False, "0": False, "no": False}


def number(name: str, value: object, like: str | None = None) -> float:
    """Return the value of the parameter `name` as a number, or raise RequestError.

    It must be in the range of the parameter `like`, which defaults to `name`.
    """
    low, high, _ = NUMBERS[like or name]
    try:
        parsed = float(str(value))
    except ValueError:
        parsed = math.nan
    if not low <= parsed <= high:
        raise RequestError(400, f"{name} must be a number from {low:g} to {high:g}, not '{value}'")
    if name in _WHOLE_NUMBERS:
        if not parsed.is_integer():
            raise RequestError(400, f"{name} must be a whole number, not '{value}'")
        return int(parsed)
    return parsed


def flag(name: str, value: object) -> bool:
    if (parsed := _WORDS.get(str(value).lower())) is None:
        raise RequestError(400, f"{name} must be true or false, not '{value}'")
    return parsed


def source_name(value: object) -> str:
    """Return a name that is short and printable, and distinct from that of any other value.

    No value is refused, since earlier releases took any.
    """
    text = str(value)
    if len(text) <= MAX_SOURCE_LETTERS and text.isprintable():
        return text
    readable = "".join(filter(str.isprintable, text))[: MAX_SOURCE_LETTERS - 9]
    return f"{readable}~{hashlib.sha256(ascii(text).encode()).hexdigest()[:8]}"


def unknown_names(names: Iterable[str]) -> tuple[str, ...]:
    """Return a few of the names, each short and printable, for the answer's warning."""
    return tuple(dict.fromkeys(map(source_name, names)))[:_MOST_UNKNOWN]


# Clients repeat a few query strings, and parsing one costs more than routing the request.
@lru_cache(maxsize=1024)
def parse_query(text: bytes, from_peer: bool = False) -> Query:
    if len(text) > (_MAX_FORWARDED_QUERY_BYTES if from_peer else MAX_QUERY_BYTES):
        raise RequestError(400, f"the query is over {MAX_QUERY_BYTES} bytes; shorten it")
    values: dict[str, Any] = {}
    for name, value in parse_qsl(text.decode(errors="replace"), keep_blank_values=True):
        if name in NUMBERS:
            values[name] = number(name, value)
        elif name == "task":
            values[name] = value or None
        elif name == "source":
            values[name] = source_name(value)
        elif name in FLAGS or (name == "in_flood" and from_peer):
            values[name] = flag(name, value)
        elif name == "via" and from_peer:
            values[name] = (*values.get(name, ()), value)
        elif name in ("audited", "audited_tiles") and from_peer:
            variant, _, points = value.rpartition(":")
            values[name] = (*values.get(name, ()), (variant, number(name, points, "min_accuracy")))
        elif close := difflib.get_close_matches(name, _GUARDED, 1, 0.75):
            raise RequestError(400, f"unknown parameter '{name}'; did you mean '{close[0]}'?")
        elif not from_peer:
            values["unknown"] = unknown_names([*values.get("unknown", ()), name])
    return Query(**values)


def _describe(name: str, meaning: str, **schema: object) -> dict[str, Any]:
    if (default := getattr(Query(), name)) not in (None, "", math.inf, NOT_STATED):
        schema["default"] = default
    return {"name": name, "in": "query", "description": meaning, "schema": schema}


OPENAPI = {
    "task": _describe("task", "By default the first task", type="string"),
    "source": _describe("source", "The camera that the image is from", type="string"),
    **{
        name: _describe(
            name,
            meaning,
            type="integer" if name in _WHOLE_NUMBERS else "number",
            minimum=low,
            maximum=high,
        )
        for name, (low, high, meaning) in NUMBERS.items()
    },
    **{name: _describe(name, meaning, type="boolean") for name, meaning in FLAGS.items()},
}
