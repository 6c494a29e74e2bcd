"""Who may use which route. Peers send the peer secret; clients send the API key if one is set.

The route that the router has matched decides, and this module never reads a path. A route needs
the key in a header, unless its function is marked with `open_to_all` or `takes_key_in_form`.
"""

import base64
import binascii
import hmac
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from starlette.types import Receive, Scope

from infida.api.form_keys import FormKeys
from infida.api.uploads import Headers
from infida.node.credentials import API_KEY, PEER_SECRET
from infida.node.errors import RequestError
from infida.node.peers.wire import SECRET_HEADER

ON_KEY_SHOWN = "infida.on_key_shown"
"""A key of the ASGI scope. The server may put a function there, to learn of a valid key."""
_CALLER = "infida.caller"
_OPEN, _KEY_IN_FORM = "infida_open_to_all", "infida_takes_key_in_form"

_Endpoint = TypeVar("_Endpoint", bound=Callable[..., object])


def open_to_all(endpoint: _Endpoint) -> _Endpoint:
    """For health probes, which cannot send a key."""
    setattr(endpoint, _OPEN, True)
    return endpoint


def takes_key_in_form(endpoint: _Endpoint) -> _Endpoint:
    """For a route that does nothing but call `Gateway.infer`, which then looks for the key."""
    setattr(endpoint, _KEY_IN_FORM, True)
    return endpoint


class Caller(NamedTuple):
    is_peer: bool


_PEER, _CLIENT = Caller(is_peer=True), Caller(is_peer=False)


class Access:
    """Each check raises 401."""

    def __init__(self, peer_secret: str, api_key: str | None) -> None:
        self._peer_secret = peer_secret.encode()
        self._api_key = api_key.encode() if api_key else None
        self._form_keys = FormKeys()

    def peer(self, headers: Headers) -> Caller:
        if not hmac.compare_digest(headers.get(SECRET_HEADER.encode(), b""), self._peer_secret):
            raise RequestError(401, f"only nodes with the same {PEER_SECRET} may use this route")
        return _PEER

    def client(self, headers: Headers) -> Caller:
        return self._client_with(headers.get(b"x-api-key", b""), _authorization(headers))

    def check_peer_route(self, scope: Scope) -> None:
        _remember(scope, self.peer(dict(scope["headers"])))

    def check_client_route(self, scope: Scope) -> None:
        """Call this after routing. A request that has matched no route needs the key too."""
        endpoint = scope.get("endpoint")
        try:
            _remember(scope, self.client(dict(scope["headers"])))
        except RequestError:
            if not hasattr(endpoint, _OPEN) and not hasattr(endpoint, _KEY_IN_FORM):
                raise

    async def check_upload(self, scope: Scope, receive: Receive) -> Receive:
        """Look in the form, if the headers had no key. Read the body from what this returns."""
        if _CALLER not in scope:
            key, receive = await self._form_keys.read(receive)
            _remember(scope, self._client_with(key))
        return receive

    def _client_with(self, *keys: bytes) -> Caller:
        if self._api_key is None or any(hmac.compare_digest(key, self._api_key) for key in keys):
            return _CLIENT
        message = f"this node needs its {API_KEY}: send it as 'Authorization: Bearer KEY'"
        raise RequestError(401, message)


def caller_of(scope: Scope) -> Caller:
    """Only for a request that has passed a check."""
    caller: Caller = scope[_CALLER]
    return caller


def _remember(scope: Scope, caller: Caller) -> None:
    scope[_CALLER] = caller
    if (on_key_shown := scope.get(ON_KEY_SHOWN)) is not None:
        on_key_shown()


def _authorization(headers: Headers) -> bytes:
    """A bearer token, or the password that a browser sends after asking for one."""
    scheme, _, credentials = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except binascii.Error:
            return b""
    return credentials.strip() if scheme.lower() == b"bearer" else b""
