"""The parts of a node that a request uses on its way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from infida.node.exchange.query import Head
from infida.node.execution.runtime import Runtime
from infida.node.requests.accounting import Accounting
from infida.node.requests.escalations import Escalations
from infida.node.routing.table import Table, Tables


class Placement(Protocol):
    """What requests can ask of the node's planning, which has the details."""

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
    escalations: Escalations
    changed: Callable[[str], None]
    """Call this when a task's table is out of date."""
    expects_news: Callable[[], bool]
    """This says whether routes may change soon: a file has changed, or a quiet node has woken."""

    def count_unserved(self, table: Table, head: Head, requests: int = 1) -> None:
        """Count requests that no model has answered, as a need or else as ordinary demand."""
        if not (head.query.has_needs and self.placement.count_need(table, head, requests)):
            self.accounting.unserved(table, head.query.via, requests)
