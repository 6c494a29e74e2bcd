"""The one filter that leaves out the options that a request must not use.

First looks, second looks and audits all pass it. They differ only in the costs of their options.
"""

from collections.abc import Callable

from infida.node.exchange.query import Head
from infida.node.routing.last_resorts import Failures, closed_peers, not_ruled_out
from infida.node.routing.options import Option, meeting_needs
from infida.node.routing.table import Table


def usable(
    table: Table,
    options: list[Option],
    head: Head,
    failures: Failures,
    now: float,
    priced: Callable[[list[Option]], list[Option]] = list,
    spent_ms: float = 0.0,
) -> list[Option]:
    """Return the options that have not failed, lead to no passed node, and meet the needs.

    `priced` adds the image's time on the links. That counts as demand for a link, so it gets no
    option that is ruled out. `spent_ms` counts against the request's `max_latency_ms`.
    """
    if failures or not table.peer_names.isdisjoint(head.query.via):
        options = not_ruled_out(options, closed_peers(table, head, failures))
    options = priced(options)
    if head.query.has_needs:
        options = meeting_needs(options, head, now, spent_ms)
    return options
