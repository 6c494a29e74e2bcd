"""Which nodes form a site, and the ways between sites.

A node without `site` is a site of its own. Links join sites, so the members of one share them.
"""

from collections.abc import Sequence
from typing import Any

import networkx as nx

from infida.network.schema import NetworkSpec

Stage = tuple[str, ...]
"""A stage is some nodes of one site, any of which can take a request's next step."""

_SIDEWAYS_RTT_MS = 0.5


class Sites:
    def __init__(self, spec: NetworkSpec) -> None:
        self.site_of: dict[str, str] = {}
        self.members: dict[str, Stage] = {}
        """This has the nodes behind each name in the file: a site, replicas or one node."""
        sites: dict[str, Stage] = {}
        for written in spec.nodes:
            nodes = written.expanded()
            self.members[written.name] = tuple(node.name for node in nodes)
            for node in nodes:
                site = self.site_of[node.name] = node.site or node.name
                self.members[node.name] = (node.name,)
                sites[site] = (*sites.get(site, ()), node.name)
        self.members |= sites
        self.graph: Any = nx.Graph()
        self.graph.add_nodes_from(sites)
        self._sideways_ms: dict[str, float] = {}
        for link in spec.links:
            if all(end in self.members for end in link.between):
                a, b = (self.site_of[self.members[end][0]] for end in link.between)
                if a == b:
                    self._sideways_ms[a] = link.rtt_ms
                elif not self.graph.has_edge(a, b) or link.rtt_ms < self.graph[a][b]["weight"]:
                    self.graph.add_edge(a, b, weight=link.rtt_ms, mbit_s=link.mbit_s)
        self._trees: dict[tuple[str, frozenset[str]], dict[str, list[str]]] = {}

    def siblings(self, node: str) -> Stage:
        return tuple(other for other in self.members[self.site_of[node]] if other != node)

    def stages(
        self, start: str, repository: str, repositories: Sequence[str]
    ) -> list[Stage] | None:
        """Return the steps after `start` towards one repository.

        They end at the first of `repositories` that lies on the way.
        """
        if (sites := self.path(start, repository)) is None:
            return None
        stages: list[Stage] = []
        if start in repositories:
            return stages
        for site in sites:
            ends = tuple(node for node in self.members[site] if node in repositories)
            if ends:
                return [*stages, ends]
            if site != self.site_of[start]:
                stages.append(self.members[site])
        return stages

    def standby_stages(
        self, start: str, repository: str, repositories: Sequence[str]
    ) -> list[Stage] | None:
        """Return the steps all the way to one repository, around the others where links allow.

        The others may be lost when this way is needed.
        """
        if (sites := self.path(start, repository)) is None:
            return None
        others = frozenset(self.site_of[node] for node in repositories) - {sites[0], sites[-1]}
        if others.intersection(sites):
            sites = self.path(start, repository, others) or sites
        ends = tuple(node for node in self.members[sites[-1]] if node in repositories)
        return [*(self.members[site] for site in sites[1:-1]), ends]

    def path(self, start: str, end: str, avoid: frozenset[str] = frozenset()) -> list[str] | None:
        """Return the sites on the least-RTT path, with those of both ends."""
        goal = self.site_of[self.members[end][0]]
        if (goal, avoid) not in self._trees:
            # Each repository has one tree, so that paths stay together after they meet.
            graph = nx.restricted_view(self.graph, avoid, ()) if avoid else self.graph
            self._trees[goal, avoid] = nx.single_source_dijkstra_path(graph, goal)
        sites = self._trees[goal, avoid].get(self.site_of[start])
        return sites and sites[::-1]

    def rtt_ms(self, a: str, b: str) -> float:
        here, there = self.site_of[a], self.site_of[b]
        if here == there:
            return self._sideways_ms.get(here, _SIDEWAYS_RTT_MS)
        return float(self.graph[here][there]["weight"])

    def mbit_s(self, a: str, b: str) -> float | None:
        here, there = self.site_of[a], self.site_of[b]
        rate: float | None = None if here == there else self.graph[here][there]["mbit_s"]
        return rate
