"""Making keys, and the values in the network file that check them.

A client's key is 32 random bytes, and the file holds its SHA-256.
"""

import hashlib
import secrets

CHECK_PATTERNS = {"client": r"sha256:[0-9a-f]{64}"}


def new_client_key() -> tuple[str, str]:
    """The key, and what checks it."""
    key = f"infida-client-{secrets.token_urlsafe(32)}"
    return key, client_check(key.encode())


def client_check(key: bytes) -> str:
    # The key cannot be guessed, so it needs no salt and no slow hash.
    return f"sha256:{hashlib.sha256(key).hexdigest()}"
