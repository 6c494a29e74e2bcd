"""What a request asks for, whichever protocol it came by."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Query:
    """The client's parameters."""

    task: str | None = None
    min_score: float = 0.25
    min_accuracy: float = 0.0
    max_latency_ms: float = math.inf
    timeout_ms: float = 10_000.0
    explain: bool = False
    shrink: bool = True
    """Whether the entry node may make the image smaller for a narrow link."""
    via: tuple[str, ...] = ()
    """The nodes passed so far. Only a peer can set it."""
    has_needs: bool = field(init=False, compare=False)

    def __post_init__(self) -> None:
        needs = self.min_accuracy > 0 or self.max_latency_ms < math.inf
        object.__setattr__(self, "has_needs", needs)


@dataclass(frozen=True, slots=True)
class Head:
    """The query, with the timeout, RTT and trace context from the headers."""

    query: Query
    timeout_seconds: float
    rtt_ms: float = 0.0
    """From the entry node to this one."""
    trace: bytes = b""
    """W3C trace context, as header lines."""
