"""Who may use which route. `keys` says whose key a request shows.

The route that the router has matched decides, and this module never reads a path. A route needs
full rights and the key in a header, unless its function has one of the marks below.
"""

import base64
import binascii
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from starlette.types import Receive, Scope

from infida.api.form_keys import FormKeys
from infida.api.keys.clients import Client, ClientKeys
from infida.api.keys.node_rights import NodeRights
from infida.api.keys.nodes import NodeKeys
from infida.api.keys.refusals import Refusals
from infida.api.uploads import Headers
from infida.network import Network
from infida.network.keys import ANY_NODE
from infida.node.config.credentials import API_KEY, Credentials
from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Query

ON_KEY_SHOWN = "infida.on_key_shown"
"""This is a key of the ASGI scope.

The server may put a function there, which is called when the request shows a valid key.
"""
_CALLER = "infida.caller"
_OPEN, _FOR_CLIENTS, _KEY_IN_FORM = "infida_open", "infida_for_clients", "infida_key_in_form"

_Endpoint = TypeVar("_Endpoint", bound=Callable[..., object])


def open_to_all(endpoint: _Endpoint) -> _Endpoint:
    """Mark a route that needs no key. This is for health probes, which cannot send one."""
    setattr(endpoint, _OPEN, True)
    return for_clients(endpoint)


def for_clients(endpoint: _Endpoint) -> _Endpoint:
    """Mark a route that accepts a client's key.

    The route must show only what its caller may see, and `caller_of` says who that is.
    """
    setattr(endpoint, _FOR_CLIENTS, True)
    return endpoint


def takes_key_in_form(endpoint: _Endpoint) -> _Endpoint:
    """Mark a route whose key may be in the form.

    The route must do nothing but call `Gateway.infer`, which then looks for the key.
    """
    setattr(endpoint, _KEY_IN_FORM, True)
    return for_clients(endpoint)


class Caller(NamedTuple):
    """A caller is a node or a client. If it is neither, it has full rights on the public routes."""

    node: NodeRights | None = None
    client: Client | None = None

    @property
    def is_peer(self) -> bool:
        return self.node is not None

    @property
    def is_operator(self) -> bool:
        return self.client is None or self.client.is_operator

    def may_use(self, task: str) -> bool:
        return self.client is None or self.client.may_use(task)

    def checked(self, query: Query) -> Query:
        if self.node is not None:
            self.node.check_path(query.via)
        return query if self.client is None else self.client.checked(query)

    def check_task(self, task: str) -> None:
        if self.client is not None:
            self.client.check_task(task)


class Access:
    """Checks the keys of requests. Each check raises a RequestError with status 401 or 403."""

    def __init__(self, credentials: Credentials, api_key: str | None) -> None:
        self._name = credentials.node
        self.nodes, self.clients = NodeKeys(credentials), ClientKeys(self._name, api_key)
        self.refusals = Refusals(self._name, self.nodes.ever_listed)
        self._form_keys = FormKeys()

    def adopt(self, network: Network) -> None:
        self.nodes.adopt(network)
        self.clients.adopt(network)

    def peer(self, headers: Headers) -> Caller:
        return Caller(node=self.nodes.holder_of(headers, self._name))

    def client(self, headers: Headers) -> Caller:
        return self._client_with(headers.get(b"x-api-key", b""), _authorization(headers))

    def check_peer_route(self, scope: Scope) -> None:
        _remember(scope, self.peer(dict(scope["headers"])))

    def is_still_a_peer(self, scope: Scope) -> bool:
        return self.nodes.still_holds(dict(scope["headers"]), self._name)

    def check_follower_route(self, scope: Scope) -> None:
        _remember(scope, Caller(node=self.nodes.holder_of(dict(scope["headers"]), ANY_NODE)))

    def check_inference(self, scope: Scope) -> None:
        _remember(scope, self.client(dict(scope["headers"])))

    def check_matched_route(self, scope: Scope) -> None:
        """Check access to the route that the router has matched.

        A request that has matched no route needs a key too.
        """
        endpoint = scope.get("endpoint")
        try:
            caller = self.client(dict(scope["headers"]))
        except RequestError:
            if hasattr(endpoint, _OPEN) or hasattr(endpoint, _KEY_IN_FORM):
                return
            raise
        _remember(scope, caller)
        if not caller.is_operator and endpoint and not hasattr(endpoint, _FOR_CLIENTS):
            message = f"this route needs an operator's key or the node's {API_KEY}"
            raise RequestError(403, message)

    async def check_upload(self, scope: Scope, receive: Receive) -> Receive:
        """Look for the key in the form, if the headers had none.

        The caller must read the body from the `receive` that this returns.
        """
        if _CALLER not in scope:
            key, receive = await self._form_keys.read(receive)
            _remember(scope, self._client_with(key))
        return receive

    def _client_with(self, *keys: bytes) -> Caller:
        return Caller(client=self.clients.holder_of(*keys))


def caller_of(scope: Scope) -> Caller:
    """Return who sent the request. The request must have passed a check."""
    caller: Caller = scope[_CALLER]
    return caller


def _remember(scope: Scope, caller: Caller) -> None:
    scope[_CALLER] = caller
    if (on_key_shown := scope.get(ON_KEY_SHOWN)) is not None:
        on_key_shown()


def _authorization(headers: Headers) -> bytes:
    """Return the bearer token, or the password that a browser sends after asking for one."""
    scheme, _, credentials = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except binascii.Error:
            return b""
    return credentials.strip() if scheme.lower() == b"bearer" else b""
