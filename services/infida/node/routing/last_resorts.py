"""Where a request can still go when its table has no option for it, and why it is refused."""

import math
from collections.abc import Collection
from itertools import chain

from infida.node.exchange.errors import CutOff, RequestError, unavailable
from infida.node.exchange.query import Head
from infida.node.execution.queues import Lane
from infida.node.peers.peer import Peer
from infida.node.peers.wire import MAX_HOPS
from infida.node.routing.options import Option
from infida.node.routing.table import Table, Tables

Target = Peer | Lane | str | None
Failures = dict[Target, RequestError]
"""This says why a peer, a queue here, or a variant here has not answered a request."""


def check_no_circle(name: str, via: Collection[str]) -> None:
    if name in via or len(via) >= MAX_HOPS:
        raise RequestError(508, "the request goes in circles; the nodes' files disagree")


def closed_peers(table: Table, head: Head, failures: Failures) -> set[Target]:
    """Return the peers that have failed or were passed. A request goes sideways only once."""
    passed = [peer for peer in table.hops + table.siblings if peer.name in head.query.via]
    sideways = table.siblings if any(peer in table.siblings for peer in passed) else ()
    return {*failures, *passed, *(peer for peer in sideways if peer not in table.hops)}


def not_ruled_out(options: list[Option], closed: Collection[Target]) -> list[Option]:
    return [
        option
        for option in options
        if option.target not in closed and (option.hop or option.offer.variant not in closed)
    ]


def is_only_busy(table: Table, head: Head, failures: Failures) -> bool:
    """Return whether some model could serve the request, and is not known to be out of reach."""
    return any(
        option.could_meet(head)
        and not option.health.avoided
        and not isinstance(failures.get(option.target), CutOff)
        for option in table.options
    )


def hop_to_ask(
    tables: Tables, table: Table, head: Head, failures: Failures, now: float
) -> Option | None:
    """Return a hop to try although it advertises no suitable model.

    It may have offered nothing yet, lie beyond a lost hop, or be able to load a model for needs.
    """
    task, lost = table.task.name, [p for p, why in failures.items() if isinstance(why, CutOff)]
    lost += [hop for hop in table.hops if not tables.unknown(task, hop).health.allows(now)]
    hops = table.hops if table.task.stay_at_site else chain(*tables.upstream.next_hops(task, lost))
    for hop in hops:
        option, offered = tables.unknown(task, hop), [o for o in table.options if o.hop is hop]
        if (
            hop not in failures
            and hop.name not in head.query.via
            and option.could_meet(head)
            and option.health.allows(now)
            and (not offered or _may_have_more(table, offered, head))
        ):
            return option
    return None


def _may_have_more(table: Table, offered: list[Option], head: Head) -> bool:
    """Return whether a hop may reach a model for the needs, although none of its offers does."""
    if any(option.could_meet(head) for option in offered):
        return False
    if not any(option.offer.pinned for option in offered):
        # The hop leaves out a repository that it avoids, but still uses it as a last resort.
        return any(head.is_met_by(v.accuracy, offered[0].offer.rtt_ms) for v in table.variants)
    loaded = {option.offer[:2] for option in offered}
    return any(
        head.is_met_by(variant.accuracy, option.offer.rtt_ms)
        and (option.offer.node, variant.name) not in loaded
        for option in offered
        if option.offer.pinned
        for variant in table.variants
    )


def sibling_to_ask(tables: Tables, table: Table, head: Head, failures: Failures) -> Option | None:
    """Return a sibling that may load a model. Only the entry node asks one."""
    working = not_ruled_out(table.options, failures)
    if head.query.via or any(o.could_meet(head) and not o.health.avoided for o in working):
        return None
    nodes = tables.network.nodes
    peers = (p for p in table.siblings if p not in failures and nodes[p.name].memory_mb != 0)
    return next((tables.unknown(table.task.name, peer) for peer in peers), None)


def refusal(table: Table, head: Head, failures: Failures, options: list[Option]) -> RequestError:
    task, passed = table.task.name, closed_peers(table, head, {})
    # A hop that has answered 422 has no model for these needs, whatever it advertised.
    passed |= {target for target, error in failures.items() if error.status == 422}
    meeting = [option for option in options if option.could_meet(head) and option.hop not in passed]
    errors = [error for error in failures.values() if error.status != 422]
    if table.task.stay_at_site:
        reason = "is busy" if meeting and not errors else "can serve it"
        which = "every" if meeting and not errors else "no"
        return unavailable(f"'{task}' has stay_at_site, and {which} model at this site {reason}")
    if errors:
        return errors[-1]
    if full := next((o.hop for o in meeting if o.link_wait_ms == math.inf), None):
        return unavailable(f"the link to {full.name} cannot carry more images")
    if meeting:
        return unavailable(f"every model that could serve '{task}' is busy")
    if table.options and head.query.has_needs:
        return _unmet(table, head)
    return CutOff(f"no node that can be reached has a model for '{task}'")


def _unmet(table: Table, head: Head) -> RequestError:
    query = head.query
    offers = [
        {"node": o.node, "variant": o.variant, "accuracy": o.accuracy}
        | {"latency_ms": round(head.rtt_ms + o.latency_ms, 1)}
        for o in dict.fromkeys(option.offer for option in table.options)
    ]
    needs = []
    if query.min_accuracy > 0:
        needs.append(f"min_accuracy={query.min_accuracy:g}")
    if query.max_latency_ms < math.inf:
        needs.append(f"max_latency_ms={query.max_latency_ms:g}")
    template = "{variant} at {node} (accuracy {accuracy:g}, {latency_ms:g} ms)"
    on_offer = ", ".join(template.format(**offer) for offer in offers)
    message = f"no loaded model meets {' and '.join(needs)}, and none that does can be loaded"
    return RequestError(422, f"{message}; on offer: {on_offer}", offers=offers)
