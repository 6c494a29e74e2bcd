"""What a node that has shown who it is may do."""

from collections.abc import Iterable
from functools import cached_property

from infida.api.keys.refusals import Refused
from infida.network.reach import Reach


class NodeRights:
    """Says what a node may do. A check raises a 403 error if the node may not.

    This base class allows everything. These are the rights of the peer secret in a file with no
    node keys.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        """The name is empty for a node of an earlier release, which does not send it."""

    def check_path(self, via: tuple[str, ...]) -> None:
        """Check that the node may forward a request that has passed the nodes in `via`."""

    def check_acts_for(self, nodes: Iterable[str]) -> None:
        """Check that the node may send a message about these nodes.

        Names that are not in the file have no effect.
        """

    def may_speak_for_all(self) -> bool:
        return True

    def check_model(self, key: str) -> None:
        """Check that the node may download this model file."""


class LimitedRights(NodeRights):
    def __init__(self, name: str, may_be: Iterable[str], reach: Reach, here: str) -> None:
        super().__init__(name)
        self._reach, self._network = reach, reach.network
        self._site_of, self._here = reach.network.sites.site_of, here
        self._may_be = frozenset(may_be)
        self._sites = {self._site_of[node] for node in self._may_be}

    def check_path(self, via: tuple[str, ...]) -> None:
        if via and via[-1] not in self._may_be:
            raise self._refusal(f"it sent a request as '{via[-1]}'")
        nodes = self._network.nodes
        if strangers := [node for node in via if node not in nodes or nodes[node].is_shut_out]:
            raise self._refusal(f"it sent a request of '{strangers[0]}', which is not in the file")
        # A request that comes round again has passed this node, and gets an error of its own.
        self.check_acts_for(node for node in via if node != self._here)

    def check_acts_for(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            site = self._site_of.get(node)
            if site is not None and self._sites.isdisjoint(self._reach.above(site)):
                raise self._refusal(f"it acted for '{node}', which is not at or below its site")

    def may_speak_for_all(self) -> bool:
        return False

    def check_model(self, key: str) -> None:
        if key not in self._model_keys:
            raise self._refusal("it asked for a model of no task that it serves through this node")

    @cached_property
    def _model_keys(self) -> set[str]:
        network, reach, here = self._network, self._reach, self._site_of[self._here]
        # A node with no memory may still fetch files for the nodes below it.
        sites = {
            self._site_of[node]
            for node in self._may_be
            if network.nodes[node].memory_mb != 0 or len(reach.below[self._site_of[node]]) > 1
        }
        served = {task for node in self._may_be for task in network.tasks_at(node)}
        tasks = [t for t in served if any(here in reach.passed(site, t) for site in sites)]
        return {v.key for task in tasks for v in network.variants(task) if v.runnable}

    def _refusal(self, reason: str) -> Refused:
        return Refused(403, self.name, "not_allowed", reason, is_proven=True)
