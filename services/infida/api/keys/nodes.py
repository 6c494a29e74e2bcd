"""The callers of the peer routes: which node a request comes from, and what that node may do.

A node whose entry in the file has `keys` must prove that it has one. Any other node shows the peer
secret. In a file with no node keys at all, the secret has full rights.
"""

import hmac
from collections.abc import Iterable
from functools import cached_property
from urllib.parse import unquote

from infida.api.keys.refusals import Refused
from infida.api.uploads import Headers
from infida.network import Network
from infida.network.keys import is_proof
from infida.network.reach import Reach
from infida.node.config.credentials import NODE_HEADER, SECRET_HEADER, Credentials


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

    def check_model(self, key: str) -> None:
        """Check that the node may download this model file."""


class _LimitedRights(NodeRights):
    def __init__(self, name: str, may_be: Iterable[str], reach: Reach, here: str) -> None:
        super().__init__(name)
        self._reach, self._network = reach, reach.network
        self._site_of, self._here = reach.network.sites.site_of, here
        self._may_be = frozenset(may_be)
        self._sites = {self._site_of[node] for node in self._may_be}

    def check_path(self, via: tuple[str, ...]) -> None:
        if via and via[-1] not in self._may_be:
            raise self._refusal(f"it sent a request as '{via[-1]}'")
        if strangers := [node for node in via if node not in self._site_of]:
            raise self._refusal(f"it sent a request of '{strangers[0]}', which is not in the file")
        # A request that comes round again has passed this node, and gets an error of its own.
        self.check_acts_for(node for node in via if node != self._here)

    def check_acts_for(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            site = self._site_of.get(node)
            if site is not None and self._sites.isdisjoint(self._reach.above(site)):
                raise self._refusal(f"it acted for '{node}', which is not at or below its site")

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
        return Refused(403, self.name, "not_allowed", reason)


class NodeKeys:
    reach: Reach

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._has_keys = False
        self._checked: dict[tuple[str, bytes, str], NodeRights] = {}
        self.ever_listed: set[str] = set()
        """This has the nodes of every file that has been in force since the start."""

    def adopt(self, network: Network) -> None:
        self.reach, self._checked = Reach(network), {}
        self._has_keys = any(node.keys for node in network.spec.nodes)
        self.ever_listed.update(network.nodes)

    def holder_of(self, headers: Headers, receiver: str) -> NodeRights:
        """Return the rights of the node that sent these headers, or raise a 401 error."""
        quoted, _, proof = headers.get(NODE_HEADER.encode(), b"").partition(b" ")
        name = unquote(quoted)
        node = self.reach.network.nodes.get(name)
        if node is None and name in self.ever_listed:
            raise Refused(401, name, "removed", "it has been removed from the network file")
        if node is None and name and self._has_keys:
            raise Refused(401, name, "unknown", "it is not in the network file")
        if node is None or not node.keys:
            self._check_secret(name, headers.get(SECRET_HEADER.encode(), b""))
            if not self._has_keys:
                return NodeRights(name)
            proof = b""
        # Only callers that passed the check are cached, so that strangers cannot fill the cache.
        if (rights := self._checked.get((name, proof, receiver))) is None:
            may_be = (
                self._proven(name, proof, receiver) if node and node.keys else self._keyless(name)
            )
            rights = _LimitedRights(name, may_be, self.reach, self._credentials.node)
            self._checked[name, proof, receiver] = rights
        return rights

    def _check_secret(self, name: str, sent: bytes) -> None:
        if not any(hmac.compare_digest(sent, each) for each in self._credentials.accepted_secrets):
            reason = "the file has no key for it, and it lacks this node's peer secret"
            raise Refused(401, name, "wrong_secret", reason)

    def _proven(self, name: str, proof: bytes, receiver: str) -> list[str]:
        checks = self.reach.network.nodes[name].keys
        if not any(is_proof(proof, check, name, receiver) for check in checks):
            reason = "its key is not one in the network file" if proof else "it showed no key"
            raise Refused(401, name, "wrong_key", reason)
        return [name]

    def _keyless(self, name: str) -> list[str]:
        """Return the nodes that a caller with the peer secret may be.

        They have no key, and are at or below this site. So a repository above is never one of them.
        """
        network, here = self.reach.network, self._credentials.node
        site_of = network.sites.site_of
        found = [
            node
            for node in ([name] if name else network.nodes)
            if node != here and not network.nodes[node].keys
            if site_of[here] in self.reach.above(site_of[node])
        ]
        if not found:
            reason = "the peer secret stands only for a node without a key, at or below this site"
            raise Refused(401, name, "wrong_key", reason)
        return found
