"""Making keys, and the values in the network file that check them.

A client's key is 32 random bytes, and the file holds its SHA-256.

A node's key is an Ed25519 private key, and the file holds the public one. The key itself is never
sent. A node sends its signature of its own name and the receiver's, so a receiver that is stolen
cannot use what it saw at any other node. No clock and no property of the connection is involved.
"""

import base64
import contextlib
import hashlib
import re
import secrets

CHECK_PATTERNS = {"client": r"sha256:[0-9a-f]{64}", "node": r"ed25519:[0-9a-f]{64}"}
ANY_NODE = ""
"""A node uses this as the receiver's name when it asks for its part of the network.

It does not know the real name then.
"""

_NODE_KEY = re.compile(r"infida-node-([0-9a-f]{64})")


def new_client_key() -> tuple[str, str]:
    """Return a new key, and the value that checks it."""
    key = f"infida-client-{secrets.token_urlsafe(32)}"
    return key, client_check(key.encode())


def client_check(key: bytes) -> str:
    # The key cannot be guessed, so it needs no salt and no slow hash.
    return f"sha256:{hashlib.sha256(key).hexdigest()}"


def new_node_key() -> tuple[str, str]:
    """Return a new key, and the value that checks it."""
    key = f"infida-node-{secrets.token_hex(32)}"
    return key, NodeKey(key).check


class NodeKey:
    def __init__(self, text: str) -> None:
        """Raise ValueError if the text is not a node's key."""
        # A node of a network without keys does not pay for the memory of this library.
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        if (match := _NODE_KEY.fullmatch(text)) is None:
            raise ValueError("is not the whole line that 'infida keys node' printed")
        self._key = Ed25519PrivateKey.from_private_bytes(bytes.fromhex(match[1]))
        self.check = f"ed25519:{self._key.public_key().public_bytes_raw().hex()}"

    def proof(self, sender: str, receiver: str) -> str:
        return base64.b64encode(self._key.sign(_statement(sender, receiver))).decode()


def is_proof(proof: bytes, check: str, sender: str, receiver: str) -> bool:
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    with contextlib.suppress(InvalidSignature, ValueError):
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(check.removeprefix("ed25519:")))
        key.verify(base64.b64decode(proof, validate=True), _statement(sender, receiver))
        return True
    return False


def _statement(sender: str, receiver: str) -> bytes:
    # No name holds a line break, so no other pair of names gives these bytes.
    return f"infida node proof 1\n{sender}\n{receiver}".encode()
