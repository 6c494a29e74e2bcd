"""Making keys, and the values in the network file that check them.

A client's key is 32 random bytes, and the file holds its SHA-256.

A node's key is an Ed25519 private key, and the file holds the public one. The key itself is never
sent. A node signs statements, and each kind of statement has its own first line.
"""

import base64
import contextlib
import hashlib
import re
import secrets

CHECK_PATTERNS = {"client": r"sha256:[0-9a-f]{64}", "node": r"ed25519:[0-9a-f]{64}"}
CLIENT_KEY_START, NODE_KEY_START = "infida-client-", "infida-node-"
ANY_NODE = ""
"""A node uses this as the receiver's name when it asks for its part of the network.

It does not know the real name then.
"""

_NO_KEY = "ed25519:" + "f" * 48
_NODE_KEY = re.compile(NODE_KEY_START + "([0-9a-f]{64})")


def new_client_key() -> tuple[str, str]:
    """Return a new key, and the value that checks it."""
    key = CLIENT_KEY_START + secrets.token_urlsafe(32)
    return key, client_check(key.encode())


def client_check(key: bytes) -> str:
    # The key cannot be guessed, so it needs no salt and no slow hash.
    return f"sha256:{hashlib.sha256(key).hexdigest()}"


def new_node_key() -> tuple[str, str]:
    """Return a new key, and the value that checks it."""
    key = NODE_KEY_START + secrets.token_hex(32)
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

    def sign(self, statement: str) -> str:
        return base64.b64encode(self._key.sign(statement.encode())).decode()

    def proof(self, sender: str, receiver: str) -> str:
        """Return the old proof, which never changes."""
        return self.sign(old_statement(sender, receiver))


def is_signed(signature: bytes, check: str, statement: str) -> bool:
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    with contextlib.suppress(InvalidSignature, ValueError):
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(check.removeprefix("ed25519:")))
        key.verify(base64.b64decode(signature, validate=True), statement.encode())
        return True
    return False


def check_of_no_key(name: str) -> str:
    """Return a check whose key nobody knows. It differs for each name, as a file's checks must."""
    return _NO_KEY + hashlib.sha256(name.encode()).hexdigest()[:16]


def is_check_of_no_key(check: str) -> bool:
    return check.startswith(_NO_KEY)


# No name, check or nonce holds a line break, so different values never give the same statement.


def statement(sender: str, receiver: str, receivers_check: str, nonce: str) -> str:
    """Return what a node signs to prove who it is.

    This is the two-pass authentication of ISO/IEC 9798-3. The receiver chooses the nonce and
    decides how long it holds, so the nodes' clocks need not agree.
    """
    return f"infida node proof 2\n{sender}\n{receiver}\n{receivers_check}\n{nonce}"


def old_statement(sender: str, receiver: str) -> str:
    """Return what a node of release 0.2.0 signs. A recording of it works for ever."""
    return f"infida node proof 1\n{sender}\n{receiver}"


def status_statement(node: str, nonce: str, status: str) -> str:
    """Return what a node signs when another node carries its status."""
    return f"infida node status 1\n{node}\n{nonce}\n{status}"
