"""The nodes whose summaries come to this one."""

import math
from collections.abc import Callable
from dataclasses import replace

from infida.network import Network
from infida.node.node import Node
from infida.node.peers.wire import MAX_ITEMS
from infida.node.status.directory import Directory, Entry
from infida.node.status.messages import Receipt, Status, Summaries
from infida.node.status.watch import Watch
from infida_base import clock

_CARRY_SECONDS, _CARRY_SECONDS_WHILE_WATCHED = 600.0, 10.0
_CARRIED_VALID_SECONDS = _CARRY_SECONDS + 200
# Release 0.1.0 sends a status each second while it is asked, and none otherwise.
_ASK_EVERY_SECONDS, _ASK_FOR_SECONDS, _ASKED_VALID_SECONDS = 60.0, 3.0, 5.0


class Below:
    def __init__(self, node: Node, watch: Watch, on_news: Callable[[list[str]], None]) -> None:
        self._node, self._watch, self._on_news = node, watch, on_news
        self.entries = Directory()
        self.carried = Directory()
        """These nodes are neither above nor below this one.

        A node below sends their summaries, because they are above that node.
        """
        self._carry_asked_at: dict[str, float] = {}
        self._must_be_asked: set[str] = set()
        self._expected: tuple[Network, frozenset[str]] | None = None

    @property
    def expected(self) -> frozenset[str]:
        """Return this node's siblings, and the nodes whose requests can pass this node."""
        network, here = self._node.network, self._node.name
        if self._expected is None or self._expected[0] is not network:
            tasks = {task.repositories: name for name, task in network.tasks.items()}.values()
            names = (
                name
                for name in network.nodes
                if any(here in stage for t in tasks for w in network.ways(name, t) for stage in w)
            )
            self._expected = network, frozenset({*names, *network.sites.siblings(here)})
        return self._expected[1]

    def receive(self, summaries: Summaries) -> Receipt:
        nodes = {name: each for name, each in summaries.nodes.items() if self._is_other(name)}
        self._must_be_asked -= nodes.keys()
        self._on_news([name for name, each in nodes.items() if self.entries.take(name, each)])
        for name, summary in summaries.carried.items():
            if name in self._carry_asked_at:
                self.carried.take(name, replace(summary, valid_seconds=_CARRIED_VALID_SECONDS))
        # The sender's own summary is the last.
        sender = nodes[next(reversed(nodes))].status if nodes else None
        hops = [hop["node"] for hop in sender["upstream"] if hop["up"]] if sender else []
        return Receipt([name for name in hops[:64] if self._should_be_carried(name)])

    def wanted_statuses(self) -> dict[str, float]:
        """Return the nodes whose status is wanted, each with the seconds for which it is wanted.

        This goes into adverts for release 0.1.0, which sends only the statuses that are named.
        """
        now, watched = clock.now(), self._watch.current
        seconds = watched.seconds if watched else _ASK_FOR_SECONDS - now % _ASK_EVERY_SECONDS
        if seconds <= 0:
            return {}
        names = (
            name
            for name in sorted(self.expected)
            if name in self._must_be_asked
            or not ((entry := self.entries.get(name)) and entry.is_current(now))
        )
        return {name: round(seconds, 1) for name, _ in zip(names, range(MAX_ITEMS), strict=False)}

    def receive_asked(self, statuses: dict[str, tuple[float, Status]]) -> None:
        watched = self._watch.current
        goes_on = watched and watched.seconds > _ASKED_VALID_SECONDS
        valid_seconds = _ASKED_VALID_SECONDS + (0 if goes_on else 2 * _ASK_EVERY_SECONDS)
        names = [name for name in statuses if self._is_other(name)]
        for name in names:
            age, status = statuses[name]
            self.entries[name] = Entry.of({"events": [], **status}, valid_seconds, age)
        self._must_be_asked.update(names)
        self._on_news(names)

    def _is_other(self, name: str) -> bool:
        return name != self._node.name and name in self._node.network.nodes

    def _should_be_carried(self, name: str) -> bool:
        if not self._is_other(name) or name in self._node.upstream.peers or name in self.expected:
            return False
        seconds = _CARRY_SECONDS_WHILE_WATCHED if self._watch.current else _CARRY_SECONDS
        is_due = clock.now() > self._carry_asked_at.get(name, -math.inf) + seconds
        if is_due:
            self._carry_asked_at[name] = clock.now()
        return is_due
