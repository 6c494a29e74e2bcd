"""The parts of a node that a request uses on its way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from infida.node.execution.pool import Pool
from infida.node.query import Head
from infida.node.requests.accounting import Accounting
from infida.node.requests.ranking import Rankings
from infida.node.requests.shrinker import Shrinker


class Placement(Protocol):
    """What requests can ask of the node's slot loop, which has the details."""

    def needs_fallback(self, task: str, cut_off: bool) -> bool: ...

    def count_needs(self, task: str, head: Head, upstream_cost_ms: float | None) -> None: ...

    def load_for_needs(self, task: str, head: Head) -> bool: ...


@dataclass(frozen=True, slots=True)
class Dispatcher:
    """The parts of a node that every `Dispatch` uses."""

    name: str
    rankings: Rankings
    pool: Pool
    accounting: Accounting
    placement: Placement
    files_are_changing: Callable[[], bool]
    """Whether nodes may disagree at present, because each takes up a changed file by itself."""
    shrinker: Shrinker = field(default_factory=Shrinker)
