"""Building this node's own status, which it shows in `/status` and sends up in summaries."""

import math
from functools import cache
from importlib.metadata import version
from typing import cast

from infida.node.node import Node
from infida.node.peers.link import BYTES_PER_MBIT
from infida.node.peers.peer import Peer
from infida.node.status import reports
from infida.node.status.messages import Audit, Event, Hop, Recent, SourceRow, Status, TrialRow
from infida.node.status.work import Work, failures
from infida_base import clock

# A refusal is reported for this long, which covers several attempts of the refused node.
_REFUSED_SECONDS = 60.0
_MOST_REFUSED = 2000


@cache
def _version() -> str:
    return version("infida")


class OwnSummary:
    def __init__(self, node: Node) -> None:
        self._node, self._work = node, Work(node)
        self._refusals: dict[str, tuple[float, str]] = {}
        self._unproven: dict[str, tuple[float, str]] = {}

    def note_refusal(self, name: str, reason: str, is_proven: bool) -> None:
        """Record that this node has refused a caller that gave this name."""
        if name in self._node.network.nodes:
            (self._refusals if is_proven else self._unproven)[name] = clock.now(), reason[:200]

    def hint_for(self, name: str) -> str:
        """Return what may explain a node's silence. Anyone can cause it, so it changes no state."""
        when, reason = self._unproven.get(name, (-math.inf, ""))
        is_recent = clock.now() < when + _REFUSED_SECONDS
        return f"; {self._node.name} refuses a caller with its name, since {reason}" * is_recent

    def status(self) -> Status:
        node, now, work = self._node, clock.now(), self._work.rows()
        counters = node.accounting.counters
        first_answers: dict[str, dict[str, int]] = {}
        for (task, outcome), count in node.escalations.outcomes.items():
            first_answers.setdefault(task, {})[outcome] = count
        events = [{"age_seconds": round(now - at, 3), **fields} for at, fields in node.pool.events]
        # The casts are for values from the parts below, which cannot import the status's types.
        return {
            "node": node.name,
            "url": node.settings.client_url(node.network),
            "reachable": True,
            "ready": node.not_ready() is None,
            "problems": reports.problems(node) + failures(work),
            "device": node.runtime.description,
            "fingerprint": node.network.fingerprint,
            "slot": node.slots.slot,
            "policy": node.slots.policy_name,
            "budget_mb": reports.budget_mb(node),
            "used_mb": round(node.pool.used_mb, 3),
            "loaded": reports.loaded_models(node),
            "audits": cast(list[Audit], node.audits.task_rows()),
            "sources": cast(list[SourceRow], node.audits.source_rows()),
            "trials": cast(list[TrialRow], node.audits.trial_rows()),
            "audit_work": {
                "inferences": sum(counters.audit_runs.values()),
                "device_seconds": round(sum(counters.audit_ms.values()) / 1000, 3),
            },
            "events": cast(list[Event], events),
            "upstream": [_hop(peer, now) for peer in node.upstream.watched],
            "recent": cast(Recent, counters.recent(now)),
            "version": _version(),
            "task_fingerprint": node.network.task_fingerprint,
            "work": work,
            "first_answers": first_answers,
            "refused": self._refused(),
        }

    def essentials(self) -> object:
        """Return a value that changes when the nodes above should get a new summary soon."""
        node, work = self._node, self._work.rows()
        models = [(item, len(held.copies)) for item, held in node.pool.offered.items()]
        tasks = [(row["task"], row["family"], bool(failures([row]))) for row in work]
        return reports.problems(node), node.network.fingerprint, models, tasks, [*self._refused()]

    def _refused(self) -> dict[str, str]:
        since = clock.now() - _REFUSED_SECONDS
        recent = [(name, why) for name, (when, why) in self._refusals.items() if when > since]
        return dict(recent[:_MOST_REFUSED])


def _hop(peer: Peer, now: float) -> Hop:
    link, rate = peer.link, peer.link.rate.bytes_per_second
    return {
        "node": peer.name,
        "up": bool(peer.up),
        "rtt_ms": peer.rtt_ms,
        "link": link.name,
        "mbit_s": rate and float(f"{rate / BYTES_PER_MBIT:.3g}"),
        "use": round(min(link.use, 1.0), 3),
        "wait_ms": round(link.wait_ms(now), 1),
        "sent_bytes": link.sent_bytes,
        "saved_bytes": link.saved_bytes,
    }
