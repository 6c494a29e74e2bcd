"""Building the answer to `GET /status`."""

import asyncio
from typing import Any

import orjson

from infida.node.exchange.errors import RequestError
from infida.node.status.fleet import Fleet
from infida.node.status.states import STATES, Row, statuses
from infida.node.status.totals import totals
from infida_base import clock
from infida_base.document import suggest

_ANSWER_SECONDS = 1.5
# On a narrow link, the view of a large network takes longer.
_ANSWER_SECONDS_A_NODE = 0.001
_LONGEST_ANSWER_SECONDS = 4.0
_FRESH_SECONDS = 1.0
_SEARCHED = ("site", "state", "version", "fingerprint", "task_fingerprint")


class NetworkStatus:
    """Gathers the status of all nodes, and caches it briefly.

    So many dashboards cost no more than one.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._gathering: asyncio.Task[dict[str, Any]] | None = None
        self._gathered_at = 0.0

    async def json(self, search: str = "", site: str = "", limit: int | None = None) -> bytes:
        """Return the body of `/status`.

        The arguments filter `nodes`, but `totals` always covers the whole network.
        """
        members = self._fleet.node.network.sites.members
        if site and site not in members:
            raise RequestError(404, f"there is no site or node '{site}'; {suggest(site, members)}")
        stale = clock.now() > self._gathered_at + _FRESH_SECONDS
        if self._gathering is None or (self._gathering.done() and stale):
            self._gathered_at = clock.now()
            self._gathering = asyncio.create_task(self._gather())
        report = await asyncio.shield(self._gathering)
        nodes = [
            (name, status)
            for name, status in report["nodes"].items()
            if (not site or name in members[site]) and (not search or _has(name, status, search))
        ]
        matches = len(nodes)
        if limit is not None and matches > limit:
            nodes = sorted(nodes, key=lambda pair: STATES.index(pair[1]["state"]))[:limit]
        return orjson.dumps(report | {"nodes": dict(nodes), "matches": matches})

    async def _gather(self) -> dict[str, Any]:
        node = self._fleet.node
        seconds = _ANSWER_SECONDS + _ANSWER_SECONDS_A_NODE * len(node.network.nodes)
        await self._fleet.look(min(seconds, _LONGEST_ANSWER_SECONDS))
        nodes = statuses(self._fleet, node.network.nodes)
        return {
            "node": node.name,
            "emulated": node.network.emulated,
            "fingerprint": node.network.fingerprint,
            "totals": totals(nodes),
            "nodes": nodes,
        }


def _has(name: str, status: Row, search: str) -> bool:
    texts = [name, *(status.get(key, "") for key in _SEARCHED)]
    texts += status["problems"]
    texts += (model["variant"] for model in status.get("loaded", ()))
    texts += (row["family"] for row in status.get("work", ()))
    return search.casefold() in "\n".join(texts).casefold()
