"""What nodes tell each other of their health. It is checked where it arrives.

Unknown keys of a status are kept, so that those of a newer release pass through this one.
"""

import zlib
from dataclasses import dataclass, field
from typing import Annotated, Any, NotRequired, TypeVar

import orjson
from annotated_types import Interval, MaxLen
from pydantic import ConfigDict, TypeAdapter, with_config
from typing_extensions import TypedDict

from infida.node.exchange.errors import RequestError
from infida.placement.messages import Amount, Label

Status = dict[str, Any]
"""One node's entry in `/status`."""

_MAX_UNPACKED_BYTES = 32 << 20
_KEEP_UNKNOWN = ConfigDict(extra="allow")
_Signed = Annotated[float, Interval(ge=-1e15, le=1e15)]
_Count = Annotated[int, Interval(ge=0, le=10**15)]
_Message = TypeVar("_Message")


@with_config(_KEEP_UNKNOWN)
class _Model(TypedDict):
    task: Label
    variant: Label
    copies: _Count
    memory_mb: Amount


@with_config(_KEEP_UNKNOWN)
class _Event(TypedDict):
    age_seconds: Amount


@with_config(_KEEP_UNKNOWN)
class _Hop(TypedDict):
    node: Label
    up: bool
    link: NotRequired[Label]
    mbit_s: NotRequired[Amount | None]
    use: NotRequired[Amount]
    wait_ms: NotRequired[Amount]
    sent_bytes: NotRequired[_Count]
    saved_bytes: NotRequired[_Signed]


@with_config(_KEEP_UNKNOWN)
class _Recent(TypedDict):
    entered_rps: dict[Label, Amount]
    answered_by_rps: dict[Label, Amount]
    forwarded_rps: dict[Label, Amount]
    served_rps: Amount
    latency_ms: Amount | None
    accuracy: Amount | None
    gain_ms: _Signed | None


@with_config(_KEEP_UNKNOWN)
class _Work(TypedDict):
    task: Label
    family: Label
    answered: _Count
    failed: _Count
    latency_ms: Amount | None


@with_config(_KEEP_UNKNOWN)
class _Agreement(TypedDict):
    variant: Label
    catalog_accuracy: Amount
    site_accuracy: Amount
    agreement_percent: Amount
    margin_percent: Amount
    samples: _Count
    fell_from_percent: Amount | None


@with_config(_KEEP_UNKNOWN)
class _Audit(TypedDict):
    task: Label
    large_model: Label | None
    state: str
    variants: list[_Agreement]


@with_config(_KEEP_UNKNOWN)
class _Status(TypedDict):
    node: NotRequired[Label]
    url: NotRequired[str | None]
    ready: bool
    problems: list[str]
    fingerprint: Label
    budget_mb: Amount | None
    used_mb: Amount
    loaded: list[_Model]
    upstream: list[_Hop]
    recent: _Recent
    events: NotRequired[list[_Event]]
    """Left out while they are the same as in the last summary."""
    version: NotRequired[Label]
    task_fingerprint: NotRequired[Label]
    work: NotRequired[list[_Work]]
    first_answers: NotRequired[dict[Label, dict[Label, _Count]]]
    audits: NotRequired[list[_Audit]]
    refused: NotRequired[dict[Label, str]]


@dataclass(frozen=True)
class Summary:
    age_seconds: Amount
    """Clocks differ, so only durations travel."""
    valid_seconds: Amount
    """With no newer summary this long after this one was made, its node is offline."""
    stamp: Amount
    """The same in every copy, so that a summary that comes by two ways is passed on once."""
    status: _Status | None
    """None if only the time is known, from before a restart."""


@dataclass(frozen=True)
class Summaries:
    """`POST /peer/summaries`."""

    nodes: dict[Label, Summary] = field(default_factory=dict)
    """The sender and nodes below it."""
    carried: dict[Label, Summary] = field(default_factory=dict)
    """Those that the last `Receipt` asked for."""


@dataclass(frozen=True)
class Receipt:
    carry: Annotated[list[Label], MaxLen(64)] = field(default_factory=list)
    """Nodes above the sender that the receiver cannot ask, such as another region."""


@dataclass(frozen=True)
class Question:
    """`POST /peer/view`. The answer names no node that the asker did not."""

    nodes: list[Label]
    seconds: Annotated[float, Interval(ge=0, le=10)]


@dataclass(frozen=True)
class View:
    nodes: dict[Label, Summary]
    never_seen: list[Label]


STATUS: TypeAdapter[Any] = TypeAdapter(_Status)
SUMMARIES, RECEIPT = TypeAdapter(Summaries), TypeAdapter(Receipt)
QUESTION, VIEW = TypeAdapter(Question), TypeAdapter(View)
ASKED_STATUSES: TypeAdapter[dict[str, tuple[float, Any]]] = TypeAdapter(
    dict[Label, tuple[Amount, _Status]]
)
"""`POST /peer/statuses`, of release 504dbbf: by node, the age in seconds and the status."""


def pack(message: Summaries | Question | View) -> bytes:
    return zlib.compress(orjson.dumps(message), 3)


def unpack(kind: TypeAdapter[_Message], body: bytes) -> _Message:
    """Raises ValidationError or RequestError."""
    try:
        return kind.validate_json(zlib.decompressobj().decompress(body, _MAX_UNPACKED_BYTES))
    except zlib.error as error:
        raise RequestError(400, "bad control message: it is not compressed with zlib") from error
