"""A node's key, the peer secret and the API key: where they come from, and how they are sent."""

import os
import secrets
from pathlib import Path
from typing import Self
from urllib.parse import quote

import platformdirs

from infida.network import Network
from infida.network.keys import CLIENT_KEY_START, NodeKey
from infida.node.config.proof_memory import ProofMemory
from infida.node.telemetry.logs import log
from infida_base.errors import InputError
from infida_base.files import locked, replacing
from infida_base.http.settings import is_loopback

PEER_SECRET = "INFIDA_PEER_SECRET"
OTHER_PEER_SECRET = "INFIDA_OTHER_PEER_SECRET"
NODE_KEY = "INFIDA_NODE_KEY"
API_KEY = "INFIDA_API_KEY"

SECRET_HEADER = "x-infida-secret"
NODE_HEADER = "x-infida-node"
"""This header has the sender's name. A space and the old proof may follow."""
PROOF_HEADER = "x-infida-proof"
"""This header has nonces, each with a dot and the sender's signature. Other text asks for one."""


class Credentials:
    """Holds what this node shows to other nodes, and the secrets that it accepts from them."""

    def __init__(
        self,
        node: str,
        secret: str | None,
        key: NodeKey | None = None,
        memory: ProofMemory | None = None,
    ) -> None:
        self.node, self._secret, self.key = node, secret, key
        self.memory = memory or ProofMemory()
        self._other_secret: str | None = None
        self._unreadable = ""

    @classmethod
    def from_environment(
        cls, node: str, secret: str | None, memory: ProofMemory | None = None
    ) -> Self:
        credentials = cls(node, secret, _read_node_key(), memory)
        credentials._other_secret = read_secret(OTHER_PEER_SECRET)
        return credentials

    @property
    def accepted_secrets(self) -> list[bytes]:
        return [secret.encode() for secret in (self._secret, self._other_secret) if secret]

    @property
    def secret_header(self) -> dict[str, str]:
        return {SECRET_HEADER: self._secret} if self._secret else {}

    def headers_for(self, receiver: str) -> dict[str, str]:
        """Return the headers that need no challenge: the secret, and the old proof of a key."""
        proof = f" {self.key.proof(self.node, receiver)}" if self.key else ""
        return {NODE_HEADER: quote(self.node) + proof, **self.secret_header}

    def refresh(self, network: Network) -> bool:
        """Read the key and the secrets again from their files. Return whether any has changed."""
        before = self._secret, self._other_secret, self.key
        try:
            key, self._unreadable = _read_node_key(), ""
            self._secret = read_secret(PEER_SECRET) or self._secret
            self._other_secret = read_secret(OTHER_PEER_SECRET)
        except InputError as error:
            self._unreadable = f"{error}; the last value stays in use"
        else:
            listed = network.nodes[self.node].keys
            # Keep a key that works until the network file lists the new one.
            if key and self.key and key.check != self.key.check:
                must_wait = self.key.check in listed and key.check not in listed
                if not must_wait:
                    self.key = key
        return before != (self._secret, self._other_secret, self.key)

    def problems(self, network: Network) -> list[str]:
        found = [self._unreadable] if self._unreadable else []
        listed = network.nodes[self.node].keys
        if network.nodes[self.node].is_shut_out:
            found.append(f"the network file shuts '{self.node}' out")
        elif listed and (self.key is None or self.key.check not in listed):
            found.append(
                f"the network file has keys for '{self.node}', and {NODE_KEY} is none of them"
            )
        return found


def _read_node_key() -> NodeKey | None:
    try:
        return NodeKey(text) if (text := read_secret(NODE_KEY)) else None
    except ValueError as error:
        raise InputError(f"{NODE_KEY} {error}") from None


def read_api_key(network: Network) -> str | None:
    """Return the key that has full rights at this node, whatever the file says."""
    key = read_secret(API_KEY)
    if key and key.startswith(CLIENT_KEY_START) and network.spec.clients:
        # The commands send this variable, so a shell that starts a node may have a client's key.
        log.warning("%s is a client's key, so it has only the rights that the file gives", API_KEY)
        return None
    return key


def read_secret(variable: str) -> str | None:
    """Return a secret from the environment, or from the file that `<variable>_FILE` names."""
    value = os.environ.get(variable, "")
    if not value and (path := os.environ.get(f"{variable}_FILE")):
        try:
            value = Path(path).read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise InputError(f"cannot read {variable}_FILE={path}: {error.strerror}") from error
        if not value.strip():
            raise InputError(f"{variable}_FILE={path} is empty")
    value = value.strip()
    if not (value.isascii() and value.isprintable()):
        raise InputError(f"{variable} must be one line of ASCII, since it travels in a header")
    return value or None


def peer_secret(host: str, make_file: bool = False, has_keys: bool = False) -> str | None:
    """Return the secret that nodes without a key send each other.

    On loopback, a secret is generated if none is set.
    """
    if make_file and (path := os.environ.get(f"{PEER_SECRET}_FILE")):
        _generated(Path(path))
    if given := read_secret(PEER_SECRET):
        return given
    if has_keys and not is_loopback(host):
        return None
    if not is_loopback(host):
        raise InputError(
            f"others could reach {host}, so the nodes need a secret: set {PEER_SECRET} to the "
            "same value on all of them, such as the output of 'openssl rand -hex 32', or give "
            "each a key with 'infida keys node'"
        )
    # The file is not under INFIDA_HOME, so one user's nodes share it even with separate caches.
    return _generated(platformdirs.user_state_path("infida") / "peer-secret")


def _generated(path: Path) -> str:
    """Return the secret in `path`.

    The first node that needs it generates it and writes the file.
    """
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with locked(path.with_suffix(".lock")):
            if not path.exists() or not path.read_bytes().strip():
                with replacing(path) as scratch:
                    scratch.touch(mode=0o600)
                    scratch.write_text(secrets.token_hex(32))
        return path.read_text().strip()
    except OSError as error:
        raise InputError(f"cannot keep a secret in {path} ({error}); set {PEER_SECRET}") from error
