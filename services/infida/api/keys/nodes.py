"""The callers of the peer routes: which node a request comes from.

A node whose entry in the file has `keys` must prove that it has one. Any other node shows the peer
secret. In a file with no node keys at all, the secret has full rights.
"""

import hmac
from collections.abc import Callable, Iterable
from typing import NamedTuple
from urllib.parse import unquote

from infida.api.keys.node_rights import LimitedRights, NodeRights
from infida.api.keys.nonces import Nonces
from infida.api.keys.refusals import NOT_A_NODE, Refused
from infida.api.uploads import Headers
from infida.network import Network
from infida.network.keys import ANY_NODE, is_signed, old_statement, statement
from infida.network.reach import Reach
from infida.node.config.credentials import NODE_HEADER, PROOF_HEADER, SECRET_HEADER, Credentials
from infida.node.exchange.errors import RequestError


class _Claim(NamedTuple):
    """Who a caller says that it is, and the signature that it has sent for that."""

    name: str
    receiver: str
    signature: bytes
    nonce: str | None
    """This is None for an old proof."""


class NodeKeys:
    reach: Reach

    def __init__(self, credentials: Credentials) -> None:
        self.credentials, self.nonces = credentials, Nonces()
        self.on_upgrade: Callable[[], None] = lambda: None
        """This is called when a node that has passed with the old proof shows the new one."""
        self._has_keys = False
        self._checked: dict[tuple[str, str], tuple[_Claim, NodeRights]] = {}
        """This has each node's last good claim, so that a signature is verified once."""
        self.ever_listed: dict[str, set[str]] = {}
        """This has the nodes and keys of every file that has been in force since the start."""

    def adopt(self, network: Network) -> None:
        self.reach, self._checked = Reach(network), {}
        keyed = {name for name, node in network.nodes.items() if node.keys}
        # A node that only finds itself removed keeps trusting the secret as it did.
        if keyed != {here := self.credentials.node} or not network.nodes[here].is_shut_out:
            self._has_keys = bool(keyed)
        for name, node in network.nodes.items():
            self.ever_listed.setdefault(name, set()).update(node.keys)

    def holder_of(self, headers: Headers, receiver: str) -> NodeRights:
        """Return the rights of the node that sent these headers, or raise a 401 error."""
        quoted, _, old_proof = headers.get(NODE_HEADER.encode(), b"").partition(b" ")
        name, proofs = unquote(quoted), headers.get(PROOF_HEADER.encode())
        if proofs is None:
            return self._rights(_Claim(name, receiver, old_proof, None), headers)
        try:
            for proof in proofs.decode("latin-1").split():
                nonce, _, signature = proof.partition(".")
                if self.nonces.holds(nonce):
                    return self._rights(_Claim(name, receiver, signature.encode(), nonce), headers)
            raise RequestError(401, NOT_A_NODE)
        except RequestError as error:
            error.body["challenge"] = {"nonce": self.nonces.current(), "keys": self._own_keys()}
            raise

    def still_holds(self, headers: Headers, receiver: str) -> bool:
        """Return whether a caller that has passed would pass now, however old its proof is."""
        quoted, _, old_proof = headers.get(NODE_HEADER.encode(), b"").partition(b" ")
        nonce, _, signature = headers.get(PROOF_HEADER.encode(), b"").partition(b".")
        claim = _Claim(unquote(quoted), receiver, signature or old_proof, nonce.decode() or None)
        try:
            self._rights(claim, headers)
        except Refused:
            return False
        return True

    def _own_keys(self) -> list[str]:
        own, key = self.reach.network.nodes[self.credentials.node], self.credentials.key
        listed = () if own.is_shut_out else own.keys
        return [*dict.fromkeys([key.check, *listed] if key else listed)]

    def _rights(self, claim: _Claim, headers: Headers) -> NodeRights:
        name, secret = claim.name, headers.get(SECRET_HEADER.encode(), b"")
        node = self.reach.network.nodes.get(name)
        if name in self.ever_listed and (node is None or node.is_shut_out):
            raise self._refusal(
                claim, secret, "removed", "it has been removed from the network file"
            )
        if node is None and name and self._has_keys:
            raise Refused(401, name, "unknown", "it is not in the network file")
        if node is None or not node.keys:
            if not self._is_secret(secret):
                reason = "the file has no key for it, and it lacks this node's peer secret"
                raise self._refusal(claim, secret, "wrong_secret", reason)
            if not self._has_keys:
                return NodeRights(name)
        # Only callers that passed the check are cached, so that strangers cannot fill the cache.
        known, rights = self._checked.get((name, claim.receiver), (None, None))
        if rights is None or known != claim:
            may_be = self._proven(claim, secret) if node and node.keys else self._keyless(name)
            rights = LimitedRights(name, may_be, self.reach, self.credentials.node)
            self._checked[name, claim.receiver] = claim, rights
        return rights

    def _is_secret(self, sent: bytes) -> bool:
        return any(hmac.compare_digest(sent, each) for each in self.credentials.accepted_secrets)

    def _proven(self, claim: _Claim, secret: bytes) -> list[str]:
        name, network, memory = claim.name, self.reach.network, self.credentials.memory
        if (check := self._signer(claim, network.nodes[name].keys)) is None:
            has_proof = bool(claim.signature)
            reason = "its key is not one in the network file" if has_proof else "it showed no key"
            raise self._refusal(claim, secret, "wrong_key", reason)
        if claim.nonce is not None:
            memory.add_sender(name, check)
            self._forget_old_proofs(name)
        elif not network.spec.accept_old_proofs:
            raise Refused(401, name, "old_proof", "it showed the old proof, which is turned off")
        elif (name, check) in memory.senders:
            raise Refused(401, name, "old_proof", "it showed the old proof after the new one")
        return [name]

    def _forget_old_proofs(self, name: str) -> None:
        for receiver in self.credentials.node, ANY_NODE:
            known = self._checked.get((name, receiver))
            if known and known[0].nonce is None:
                del self._checked[name, receiver]
                self.on_upgrade()

    def _signer(self, claim: _Claim, checks: Iterable[str]) -> str | None:
        """Return the check of the key that has signed the claim."""
        name, receiver, signature, nonce = claim
        statements = [old_statement(name, receiver)]
        if nonce is not None:
            statements = [statement(name, receiver, key, nonce) for key in self._own_keys() or [""]]
        return next(
            (c for c in checks if any(is_signed(signature, c, s) for s in statements)), None
        )

    def _refusal(self, claim: _Claim, secret: bytes, kind: str, reason: str) -> Refused:
        """Anyone can give a name. The secret, or a key that the file once had, shows more."""
        is_proven = self._is_secret(secret)
        # Anyone may have recorded an old proof.
        if claim.nonce is not None:
            is_proven |= self._signer(claim, self.ever_listed.get(claim.name, ())) is not None
        return Refused(401, claim.name, kind, reason, is_proven)

    def _keyless(self, name: str) -> list[str]:
        """Return the nodes that a caller with the peer secret may be.

        They have no key, and are at or below this site. So a repository above is never one of them.
        """
        network, here = self.reach.network, self.credentials.node
        site_of = network.sites.site_of
        found = [
            node
            for node in ([name] if name else network.nodes)
            if node != here and not network.nodes[node].keys
            if site_of[here] in self.reach.above(site_of[node])
        ]
        if not found:
            reason = "the peer secret stands only for a node without a key, at or below this site"
            raise Refused(401, name, "wrong_key", reason, is_proven=True)
        return found
