"""What a request asks for, whichever protocol it came by."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from infida.network.schema import TaskSpec
from infida.placement.messages import Accuracies

NOT_STATED = -1.0


@dataclass(frozen=True, slots=True)
class Query:
    """Holds the client's parameters."""

    task: str | None = None
    min_score: float = 0.25
    min_accuracy: float = NOT_STATED
    max_latency_ms: float = math.inf
    timeout_ms: float = 10_000.0
    explain: bool = False
    shrink: bool = True
    """If this is true, the entry node may make the image smaller for a narrow link."""
    escalate: bool = True
    """If this is true, a doubtful frame may go on to a better model, if its task allows that."""
    raw_scores: bool = False
    tiles: bool | None = None
    max_detections: int | None = None
    max_overlap: float | None = None
    """While these three are None, the task decides."""
    source: str = ""
    """This names the camera. Only the entry node uses it and `downscaled`."""
    downscaled: bool = False
    """The client has made this frame smaller, and sends a full one if an answer asks for that."""
    unknown: tuple[str, ...] = ()
    """The client has also sent these parameters. The entry node says so in the answer."""
    via: tuple[str, ...] = ()
    """The request has passed these nodes so far. Only a peer can set this."""
    audited: Accuracies = ()
    """The entry node sets this, so that every node on the path chooses by the same figures."""
    audited_tiles: Accuracies = ()
    """These are the accuracies with tiles, of the variants for which audits found a gain."""
    in_flood: bool = False
    """The entry node sets this while it refuses other requests.

    The request then joins only short queues.
    """
    has_needs: bool = field(init=False, compare=False)

    def __post_init__(self) -> None:
        needs = self.min_accuracy > 0 or self.max_latency_ms < math.inf
        object.__setattr__(self, "has_needs", needs)


@dataclass(frozen=True, slots=True)
class Head:
    """Holds the query, and the timeout, RTT and trace context from the headers."""

    query: Query
    timeout_seconds: float
    rtt_ms: float = 0.0
    """This is the round trip from the entry node to this node."""
    trace: bytes = b""
    """This is the W3C trace context, as header lines."""

    @property
    def time_here_ms(self) -> float:
        """Return how much of `max_latency_ms` is left for this node and those above it."""
        return self.query.max_latency_ms - self.rtt_ms

    def is_met_by(self, accuracy: float, latency_ms: float) -> bool:
        """Return whether a model meets the request's needs. `latency_ms` counts from this node."""
        query = self.query
        return accuracy >= query.min_accuracy and self.rtt_ms + latency_ms <= query.max_latency_ms

    def with_defaults_of(self, task: TaskSpec) -> "Head":
        """Return a copy that has the task's settings wherever the request states none."""
        query, changes = self.query, dict[str, Any]()
        if query.min_accuracy == NOT_STATED and task.min_accuracy:
            changes["min_accuracy"] = task.min_accuracy
        if query.max_latency_ms == math.inf and task.max_latency_ms:
            changes["max_latency_ms"] = task.max_latency_ms
        for key in ("tiles", "max_detections", "max_overlap"):
            if getattr(query, key) is None:
                changes[key] = getattr(task, key)
        return replace(self, query=replace(query, **changes))

    def with_tiles(self) -> "Head":
        return replace(self, query=replace(self.query, tiles=True))

    def without_tiles(self) -> "Head":
        return replace(self, query=replace(self.query, tiles=False, audited_tiles=()))


def has_defaults(task: TaskSpec) -> bool:
    """Return whether `Head.with_defaults_of` can change anything for this task."""
    if task.min_accuracy or task.max_latency_ms or task.max_detections:
        return True
    return task.tiles is not None or task.max_overlap is not None
