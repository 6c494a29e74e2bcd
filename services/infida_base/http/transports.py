"""httpx's transports, with the rules of `liveness` and with the last address when DNS is lost."""

import errno
import socket
from typing import Any, Self

import httpx

from infida_base import clock
from infida_base.http.addresses import address_text, last_connected
from infida_base.http.liveness import IDLE_SECONDS, SOCKET_OPTIONS
from infida_base.http.settings import tls_context, usable_proxy

# A failed lookup may have taken many seconds, so the next one waits this long.
_WITHOUT_DNS_SECONDS = 30.0


class _Rules:
    """Holds what the blocking transport and the asyncio transport share."""

    def __init__(self, proxy: str | None = None) -> None:
        limits = httpx.Limits(
            max_connections=100, max_keepalive_connections=20, keepalive_expiry=IDLE_SECONDS
        )
        arguments: dict[str, Any] = {"verify": tls_context(), "proxy": proxy, "limits": limits}
        super().__init__(**arguments | {"socket_options": SOCKET_OPTIONS, "trust_env": False})
        self._has_proxy = proxy is not None
        self._no_dns_until: dict[str, float] = {}

    @classmethod
    def to(cls, url: str) -> Self:
        """Return a transport that uses the proxy that the environment names for `url`, if any."""
        return cls(usable_proxy(url))

    def _addressed(self, request: httpx.Request) -> httpx.Request:
        host = request.url.host
        if clock.now() >= self._no_dns_until.get(host, 0.0):
            return request
        return httpx.Request(
            request.method,
            request.url.copy_with(host=last_connected[host]),
            headers=request.headers,
            stream=request.stream,
            extensions={**request.extensions, "sni_hostname": host},
        )

    def _answered(self, request: httpx.Request, response: httpx.Response) -> httpx.Response:
        stream = None if self._has_proxy else response.extensions.get("network_stream")
        try:
            if stream is not None and (address := stream.get_extra_info("server_addr")):
                last_connected[request.url.host] = address_text(address)
        except OSError:
            pass  # The server has already closed the connection.
        return response

    def _recover(self, request: httpx.Request, error: httpx.TransportError) -> None:
        """Return if the request should be sent to the last address. Otherwise raise."""
        host, cause = request.url.host, _os_error_in(error)
        if cause is not None and cause.errno == errno.ETIMEDOUT:
            # The kernel ended the connection. httpx reports that like a server that is slow.
            raise httpx.NetworkError("the connection went silent", request=request) from error
        # With asyncio, the limit on connecting also ends a lookup that hangs.
        may_be_dns = isinstance(cause, socket.gaierror) or isinstance(error, httpx.ConnectTimeout)
        used_dns = clock.now() >= self._no_dns_until.pop(host, 0.0)
        has_address = last_connected.get(host, host) != host and not self._has_proxy
        if not (may_be_dns and used_dns and has_address):
            raise error
        self._no_dns_until[host] = clock.now() + _WITHOUT_DNS_SECONDS


class Transport(_Rules, httpx.HTTPTransport):
    def handle_request(self, request: httpx.Request) -> httpx.Response:
        while True:
            try:
                return self._answered(request, super().handle_request(self._addressed(request)))
            except httpx.TransportError as error:
                self._recover(request, error)


class AsyncTransport(_Rules, httpx.AsyncHTTPTransport):
    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        while True:
            try:
                response = await super().handle_async_request(self._addressed(request))
                return self._answered(request, response)
            except httpx.TransportError as error:
                self._recover(request, error)


def _os_error_in(error: BaseException | None) -> OSError | None:
    while error is not None and not isinstance(error, OSError):
        error = error.__cause__ or error.__context__
    return error
