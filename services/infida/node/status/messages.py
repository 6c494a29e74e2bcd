"""What nodes tell each other of their health. It is checked where it arrives.

Unknown keys of a status are kept, so that those of a newer release pass through this one.
"""

import zlib
from dataclasses import dataclass, field
from typing import Annotated, NotRequired, TypeVar

import orjson
from annotated_types import Interval, MaxLen
from pydantic import ConfigDict, Field, TypeAdapter, with_config
from typing_extensions import TypedDict

from infida.node.config.node_client import NONCE_PATTERN
from infida.node.exchange.errors import RequestError
from infida.placement.messages import Amount, Label

_MAX_UNPACKED_BYTES = 32 << 20
_KEEP_UNKNOWN = ConfigDict(extra="allow")
_Signed = Annotated[float, Interval(ge=-1e15, le=1e15)]
_Count = Annotated[int, Interval(ge=0, le=10**15)]
_Message = TypeVar("_Message")


@with_config(_KEEP_UNKNOWN)
class LoadedModel(TypedDict):
    task: Label
    variant: Label
    copies: _Count
    memory_mb: Amount
    file: NotRequired[str | None]
    pinned: NotRequired[bool]
    shared_by: NotRequired[list[str]]


@with_config(_KEEP_UNKNOWN)
class Event(TypedDict):
    """A model was loaded or evicted. Its other keys are those of the pool's log line."""

    age_seconds: Amount


@with_config(_KEEP_UNKNOWN)
class Hop(TypedDict):
    node: Label
    up: bool
    link: NotRequired[Label]
    mbit_s: NotRequired[Amount | None]
    use: NotRequired[Amount]
    wait_ms: NotRequired[Amount]
    sent_bytes: NotRequired[_Count]
    saved_bytes: NotRequired[_Signed]
    rtt_ms: NotRequired[float]


@with_config(_KEEP_UNKNOWN)
class Recent(TypedDict):
    entered_rps: dict[Label, Amount]
    answered_by_rps: dict[Label, Amount]
    forwarded_rps: dict[Label, Amount]
    served_rps: Amount
    latency_ms: Amount | None
    accuracy: Amount | None
    gain_ms: _Signed | None


@with_config(_KEEP_UNKNOWN)
class WorkRow(TypedDict):
    task: Label
    family: Label
    answered: _Count
    failed: _Count
    latency_ms: Amount | None


@with_config(_KEEP_UNKNOWN)
class Figures(TypedDict):
    """These are a site's figures for one form of a variant."""

    site_accuracy: Amount
    agreement_percent: Amount
    margin_percent: Amount
    samples: _Count
    in_use: NotRequired[bool]


@with_config(_KEEP_UNKNOWN)
class Agreement(Figures):
    variant: Label
    catalog_accuracy: Amount
    fell_from_percent: Amount | None
    with_tiles: NotRequired[Figures | None]


@with_config(_KEEP_UNKNOWN)
class Audit(TypedDict):
    task: Label
    large_model: Label | None
    state: str
    variants: list[Agreement]


@with_config(_KEEP_UNKNOWN)
class Spent(TypedDict):
    count: _Count
    device_seconds: Amount
    sent_bytes: _Count


@with_config(_KEEP_UNKNOWN)
class SecondLooks(Spent):
    changed_answers: _Count
    added_boxes: _Count
    dropped_boxes: _Count


@with_config(_KEEP_UNKNOWN)
class SourceRow(TypedDict):
    task: str
    source: Label
    requests: _Count
    node: str | None
    variant: str | None
    tiles: bool
    tiled_percent: Amount
    sent_up_percent: Amount
    state: str
    agreement_percent: Amount | None
    margin_percent: Amount | None
    samples: _Count
    poor: bool
    audits: Spent
    second_looks: SecondLooks


@with_config(_KEEP_UNKNOWN)
class TrialRow(TypedDict):
    task: Label
    family: Label
    usual_family: Label
    verdict: Label
    lead_percent: _Signed | None
    margin_percent: Amount | None
    samples: _Count
    note: str


@with_config(_KEEP_UNKNOWN)
class AuditWork(TypedDict):
    """This is what the node's own device has done for audits, also for those of other nodes."""

    inferences: _Count
    device_seconds: Amount


class SignedStatus(TypedDict):
    nonce: str
    text: str
    """This is the status as JSON, so that the bytes that were signed stay the same."""
    signature: str


@with_config(_KEEP_UNKNOWN)
class Status(TypedDict):
    """What a node says about itself. `OwnSummary.status` builds it, and other nodes check it.

    A node of this release sends every key, and those that are not required may be missing from
    an earlier release's status.
    """

    node: NotRequired[Label]
    url: NotRequired[str | None]
    ready: bool
    problems: list[str]
    fingerprint: Label
    budget_mb: Amount | None
    used_mb: Amount
    loaded: list[LoadedModel]
    upstream: list[Hop]
    recent: Recent
    events: NotRequired[list[Event]]
    """This key is left out while the events are the same as in the last summary."""
    version: NotRequired[Label]
    task_fingerprint: NotRequired[Label]
    work: NotRequired[list[WorkRow]]
    first_answers: NotRequired[dict[Label, dict[Label, _Count]]]
    audits: NotRequired[list[Audit]]
    sources: NotRequired[list[SourceRow]]
    trials: NotRequired[list[TrialRow]]
    audit_work: NotRequired[AuditWork]
    refused: NotRequired[dict[Label, str]]
    signed: NotRequired[SignedStatus]
    """Only a node that asks with a nonce gets this key."""
    reachable: NotRequired[bool]
    device: NotRequired[str]
    slot: NotRequired[int]
    policy: NotRequired[str]


@dataclass(frozen=True)
class Summary:
    age_seconds: Amount
    """Clocks differ between nodes, so a message carries durations and no times."""
    valid_seconds: Amount
    """The node is offline if no newer summary arrives within this time after this one was made."""
    stamp: Amount
    """This is the same in every copy, so a summary that comes by two ways is passed on once."""
    status: Status | None
    """This is None if only the time is known, because it was saved before a restart."""


@dataclass(frozen=True)
class Summaries:
    """This is the body of `POST /peer/summaries`."""

    nodes: dict[Label, Summary] = field(default_factory=dict)
    """These are the summaries of the sender and of nodes below it."""
    carried: dict[Label, Summary] = field(default_factory=dict)
    """These are the summaries that the last `Receipt` asked for."""
    signed: Annotated[dict[Label, SignedStatus], MaxLen(64)] = field(default_factory=dict)
    """These are the same, as their nodes signed them. With node keys, only these are believed."""


@dataclass(frozen=True)
class Receipt:
    carry: Annotated[list[Label], MaxLen(64)] = field(default_factory=list)
    """The receiver wants the summaries of these nodes.

    They are above the sender, and the receiver cannot ask them itself. Another region is an
    example.
    """
    nonce: Annotated[str, Field(pattern=NONCE_PATTERN)] | None = None
    """Those nodes sign their statuses together with this."""


@dataclass(frozen=True)
class Question:
    """This is the body of `POST /peer/view`. The answer names only nodes that are in `nodes`."""

    nodes: list[Label]
    seconds: Annotated[float, Interval(ge=0, le=10)]


@dataclass(frozen=True)
class View:
    nodes: dict[Label, Summary]
    never_seen: list[Label]


STATUS = TypeAdapter(Status)
SUMMARIES, RECEIPT = TypeAdapter(Summaries), TypeAdapter(Receipt)
QUESTION, VIEW = TypeAdapter(Question), TypeAdapter(View)
ASKED_STATUSES: TypeAdapter[dict[str, tuple[float, Status]]] = TypeAdapter(
    dict[Label, tuple[Amount, Status]]
)
"""This checks the body of `POST /peer/statuses`, which release 0.1.0 sends.

It maps each node to the age of its status in seconds, and the status.
"""


def pack(message: Summaries | Question | View) -> bytes:
    return zlib.compress(orjson.dumps(message), 3)


def unpack(kind: TypeAdapter[_Message], body: bytes) -> _Message:
    """Decompress and check a message. Raise ValidationError or RequestError if it is bad."""
    try:
        return kind.validate_json(zlib.decompressobj().decompress(body, _MAX_UNPACKED_BYTES))
    except zlib.error as error:
        raise RequestError(400, "bad control message: it is not compressed with zlib") from error
