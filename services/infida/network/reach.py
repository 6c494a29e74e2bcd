"""Which sites a node's requests can pass. That decides whom it may act for, and what it knows."""

from collections import defaultdict
from functools import cached_property

from infida.network.topology import Network


class Reach:
    """The sites that requests can pass.

    They are computed when asked for, since a node of a large network needs few of them.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._site_of = network.sites.site_of
        self._passed: dict[tuple[str, tuple[str, ...]], frozenset[str]] = {}
        self._above: dict[str, frozenset[str]] = {}

    def passed(self, site: str, task: str) -> frozenset[str]:
        """Return the site, and every site that a request for the task may get to from there."""
        network, key = self.network, (site, self.network.tasks[task].repositories)
        if key not in self._passed:
            found, waiting = {site}, [site]
            while waiting:
                # Each node on the way chooses among its own ways, which the first may not have.
                nodes = network.sites.members[waiting.pop()]
                stages = (s for node in nodes for way in network.ways(node, task) for s in way)
                new = {self._site_of[stage[0]] for stage in stages} - found
                waiting += new
                found |= new
            self._passed[key] = frozenset(found)
        return self._passed[key]

    def above(self, site: str) -> frozenset[str]:
        """Return the sites that `passed` returns for any task."""
        if site not in self._above:
            passed = (self.passed(site, task) for task in self.network.tasks)
            self._above[site] = frozenset().union(*passed)
        return self._above[site]

    @cached_property
    def below(self) -> dict[str, set[str]]:
        """Return for each site the site itself, and the sites whose requests may get there."""
        below = defaultdict(set)
        for site in self.network.sites.graph:
            for other in self.above(site):
                below[other].add(site)
        return dict(below)
