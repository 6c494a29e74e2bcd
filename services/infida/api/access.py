"""Who may ask what: peers show the peer secret, and clients the API key where one is set."""

import base64
import binascii
import hmac
from collections.abc import Mapping

from infida.node.credentials import API_KEY, PEER_SECRET
from infida.node.errors import RequestError
from infida.node.wire import SECRET_HEADER

Headers = Mapping[bytes, bytes]

_SECRET_HEADER = SECRET_HEADER.encode()


class Access:
    def __init__(self, peer_secret: str, api_key: str | None) -> None:
        self._peer_secret = peer_secret.encode()
        self._api_key = api_key.encode() if api_key else None

    def require_peer(self, headers: Headers) -> None:
        if not hmac.compare_digest(headers.get(_SECRET_HEADER, b""), self._peer_secret):
            raise RequestError(401, f"only nodes with the same {PEER_SECRET} may use this route")

    def require_client(self, headers: Headers, key_in_body: bytes = b"") -> None:
        if not self.admits_client(headers, key_in_body):
            raise RequestError(
                401, f"this node needs its {API_KEY}: send it as 'Authorization: Bearer KEY'"
            )

    def admits_client(self, headers: Headers, key_in_body: bytes = b"") -> bool:
        if self._api_key is None:
            return True
        shown = (key_in_body, headers.get(b"x-api-key", b""), _authorization(headers))
        return any(hmac.compare_digest(key, self._api_key) for key in shown)


def _authorization(headers: Headers) -> bytes:
    """A bearer token, or the password that a browser sends after asking for one."""
    scheme, _, credentials = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except binascii.Error:
            return b""
    return credentials.strip() if scheme.lower() == b"bearer" else b""
