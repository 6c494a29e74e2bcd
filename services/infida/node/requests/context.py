"""The parts of a node that a request uses on its way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Head
from infida.node.execution.runtime import Runtime
from infida.node.requests.accounting import Accounting
from infida.node.routing.table import Table, Tables


class Placement(Protocol):
    """What requests can ask of the node's slot loop, which has the details."""

    def count_need(self, table: Table, head: Head, requests: int = 1) -> bool: ...

    def may_plan_for(self, table: Table, head: Head) -> bool: ...

    async def plan_for(self, table: Table, head: Head) -> None: ...


@dataclass(frozen=True, slots=True)
class RequestContext:
    name: str
    tables: Tables
    runtime: Runtime
    accounting: Accounting
    placement: Placement
    changed: Callable[[str], None]
    """Call this when a task's table is out of date."""
    note_busy: Callable[[str, RequestError], None]
    """Call this when a client's request for a task is refused because its options are busy."""
    expects_news: Callable[[], bool]
    """Whether routes may change at once: nodes take up a changed file, or a quiet one has woken."""
