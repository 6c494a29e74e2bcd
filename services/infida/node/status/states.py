"""Each node's entry in `/status`: its last summary, and the state that follows from it."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from infida.node.status.directory import Entry
from infida.node.status.fleet import Fleet
from infida_base import clock

Row = dict[str, Any]
"""This is one node's entry in `/status`, with its `state`, `site` and `last_seen_seconds`.

It has the whole `Status` only if the node's summary is current.
"""

STATES = ("refused", "offline", "not ready", "degraded", "never seen", "unknown", "ok")
"""The most urgent state comes first."""
_KEPT = ("version", "fingerprint", "task_fingerprint")


def statuses(fleet: Fleet, names: Iterable[str]) -> dict[str, Row]:
    node, now = fleet.node, clock.now()
    own = Entry.of(fleet.own.status(), 1.0)
    entries = {name: own if name == node.name else fleet.latest(name) for name in names}
    refusals: dict[str, str] = {}
    reached: defaultdict[str, list[bool]] = defaultdict(list)
    for name, entry in (entries | {node.name: own}).items():
        if entry and entry.status and entry.is_current(now):
            for other, why in entry.status.get("refused", {}).items():
                if fleet.dials(other, name):
                    refusals[other] = f"{name} refuses it, since {why}"
            for hop in entry.status["upstream"]:
                if fleet.dials(name, hop["node"]):
                    reached[hop["node"]].append(hop["up"])
    # A summary may still be valid when others already know that its node is gone.
    lost = {
        name: "no node below it can reach it"
        for name, ups in reached.items()
        if not any(ups) and name in entries and name not in fleet.below.entries
        if name != node.name and name not in fleet.above.vouched
    }
    lost |= fleet.above.failures
    lost |= {peer.name: peer.problem for peer in node.upstream.watched if peer.up is False}

    def row(name: str, entry: Entry | None) -> Row:
        if entry and entry.is_current(now) and name not in lost:
            return _present(entry, now)
        peer = node.upstream.peers.get(name)
        moments = [entry.made] if entry else []
        if peer and peer.advert:
            moments.append(peer.heard_at)
        seen = max(moments, default=None)
        if name in refusals:
            state, problem = "refused", refusals[name]
        elif name not in lost and not fleet.would_know(name):
            state, problem = "unknown", "its summaries do not reach this node"
        else:
            state = "never seen" if seen is None else "offline"
            problem = lost.get(name, "no summary has come" if seen is None else "it is silent")
            problem += fleet.own.hint_for(name)
        last: Row = {**entry.status} if entry and entry.status else {}
        return {
            "reachable": False,
            "ready": False,
            "problems": [problem],
            "state": state,
            "last_seen_seconds": None if seen is None else round(now - seen, 1),
        } | {key: last[key] for key in _KEPT if key in last}

    site_of = node.network.sites.site_of
    return {name: row(name, entry) | {"site": site_of[name]} for name, entry in entries.items()}


def _present(entry: Entry, now: float) -> Row:
    status = entry.status
    assert status is not None
    if not status["ready"]:
        state = "not ready"
    elif status["problems"]:
        state = "degraded"
    else:
        state = "ok"
    return {
        **status,
        "reachable": True,
        "state": state,
        "last_seen_seconds": round(max(0.0, now - entry.made), 1),
        "events": entry.events_at(now),
    }
