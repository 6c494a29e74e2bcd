"""What a request asks for, whichever protocol it came by."""

import difflib
import math
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qsl, urlencode

from infida.node.errors import RequestError

Answer = dict[str, Any]
"""The JSON object that `/infer` returns."""

MAX_QUERY_BYTES = 2048
_MAX_FORWARDED_QUERY_BYTES = 32 << 10
_RANGES = {
    "min_score": (0, 1),
    "min_accuracy": (0, 100),
    "max_latency_ms": (0, 1e9),
    "timeout_ms": (1000, 60_000),
}
_FLAGS = {"true": True, "1": True, "yes": True, "": True, "false": False, "0": False, "no": False}


@dataclass(frozen=True, slots=True)
class Query:
    task: str | None = None
    min_score: float = 0.25
    min_accuracy: float = 0.0
    max_latency_ms: float = math.inf
    timeout_ms: float = 10_000.0
    explain: bool = False
    via: tuple[str, ...] = ()
    """The nodes passed so far. Only a peer can set it."""
    has_needs: bool = field(init=False, compare=False)

    def __post_init__(self) -> None:
        needs = self.min_accuracy > 0 or self.max_latency_ms < math.inf
        object.__setattr__(self, "has_needs", needs)


def number(name: str, value: object, like: str | None = None) -> float:
    """A client's value for the numeric parameter `like`, which its protocol calls `name`."""
    low, high = _RANGES[like or name]
    try:
        parsed = float(str(value))
    except ValueError:
        parsed = math.nan
    if not low <= parsed <= high:
        raise RequestError(400, f"{name} must be a number from {low:g} to {high:g}, not '{value}'")
    return parsed


# Clients repeat a few query strings, and parsing one costs more than routing it.
@lru_cache(maxsize=1024)
def parse_query(text: bytes, from_peer: bool = False) -> Query:
    if len(text) > (_MAX_FORWARDED_QUERY_BYTES if from_peer else MAX_QUERY_BYTES):
        raise RequestError(400, f"the query is over {MAX_QUERY_BYTES} bytes; shorten it")
    values: dict[str, Any] = {}
    for name, value in parse_qsl(text.decode(errors="replace"), keep_blank_values=True):
        if name in _RANGES:
            values[name] = number(name, value)
        elif name == "task":
            values[name] = value or None
        elif name == "explain":
            if value.lower() not in _FLAGS:
                raise RequestError(400, f"explain must be true or false, not '{value}'")
            values[name] = _FLAGS[value.lower()]
        elif name == "via" and from_peer:
            values[name] = (*values.get(name, ()), value)
        elif close := difflib.get_close_matches(name, ["task", "explain", *_RANGES], 1, 0.75):
            raise RequestError(400, f"unknown parameter '{name}'; did you mean '{close[0]}'?")
    return Query(**values)


@lru_cache(maxsize=1024)
def forward_target(query: Query, task: str, here: str) -> bytes:
    """The path and query with which a node passes the request upstream."""
    onward, defaults = asdict(replace(query, task=task, via=(*query.via, here))), asdict(Query())
    del onward["has_needs"]
    changed = {name: v for name, v in onward.items() if v != defaults[name]}
    return b"/peer/infer?" + urlencode(changed, doseq=True).encode()
