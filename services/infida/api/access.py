"""Who may use which route. Peers send the peer secret; clients send the API key if one is set."""

import asyncio
import base64
import binascii
import hmac

from infida.api.uploads import Headers, Upload
from infida.node.credentials import API_KEY, PEER_SECRET
from infida.node.errors import RequestError, unavailable
from infida.node.peers.wire import SECRET_HEADER

PEER_PREFIX = "/peer/"
_OPEN_PATHS = frozenset(
    {
        *("/healthz", "/readyz", "/v2/health/live", "/v2/health/ready"),
        *("/v1/status/ping", "/v1/status/updateavailable"),
    }
)
MAX_UNCHECKED_UPLOADS = 16
_MAX_UNCHECKED_BYTES = 8 << 20


class Access:
    def __init__(self, peer_secret: str, api_key: str | None) -> None:
        self._peer_secret = peer_secret.encode()
        self._api_key = api_key.encode() if api_key else None
        self._unchecked = asyncio.Semaphore(MAX_UNCHECKED_UPLOADS)

    def check(self, path: str, headers: Headers) -> None:
        """Raise 401 unless the request may use `path`, or may still show a key in its form."""
        if path.startswith(PEER_PREFIX):
            if not hmac.compare_digest(headers.get(SECRET_HEADER.encode(), b""), self._peer_secret):
                raise RequestError(
                    401, f"only nodes with the same {PEER_SECRET} may use this route"
                )
        elif (
            path not in _OPEN_PATHS and not _takes_key_in_form(path) and not self._has_key(headers)
        ):
            raise _key_needed()

    async def check_form(self, path: str, upload: Upload) -> None:
        """The rest of `check`, for a route that takes the key in its form."""
        if not _takes_key_in_form(path) or self._has_key(upload.headers):
            return
        if self._unchecked.locked():
            raise unavailable("too many uploads have yet to show their key")
        async with self._unchecked:
            await upload.body(_MAX_UNCHECKED_BYTES)
        if not self._has_key({b"x-api-key": await upload.field("api_key")}):
            raise _key_needed()

    def _has_key(self, headers: Headers) -> bool:
        if self._api_key is None:
            return True
        sent = (headers.get(b"x-api-key", b""), _authorization(headers))
        return any(hmac.compare_digest(key, self._api_key) for key in sent)


def _takes_key_in_form(path: str) -> bool:
    """DeepStack clients send the key in the form, so the upload is read before the key is known."""
    is_custom = path.startswith("/v1/vision/custom/") and path != "/v1/vision/custom/list"
    return is_custom or path == "/v1/vision/detection"


def _key_needed() -> RequestError:
    message = f"this node needs its {API_KEY}: send it as 'Authorization: Bearer KEY'"
    return RequestError(401, message)


def _authorization(headers: Headers) -> bytes:
    """A bearer token, or the password that a browser sends after asking for one."""
    scheme, _, credentials = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except binascii.Error:
            return b""
    return credentials.strip() if scheme.lower() == b"bearer" else b""
