"""A server's addresses: looked up for each new connection, and kept for when DNS is lost.

A site that loses its uplink often loses its name server too, and still needs its own machines.
"""

import asyncio
import ipaddress
import math
import socket

from infida_base import clock

# A name server that is cut off makes a lookup hang for ten seconds or more.
_PATIENCE_SECONDS = 0.5

last_connected: dict[str, str] = {}
"""This maps a host name to the address at which any client in this process last reached it."""


class Addresses:
    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._is_name = not _is_address(host)
        self._known = [] if self._is_name else [host]
        self._failed_at: dict[str, float] = {}
        self._lookup: asyncio.Task[None] | None = None
        self._lookup_error = ""
        self._dns_works = True

    async def in_order(self) -> list[str]:
        """Return the addresses to try, with those that failed most recently last.

        Raise OSError if no address was ever found.
        """
        if self._is_name:
            if self._lookup is None or self._lookup.done():
                self._lookup = asyncio.create_task(self._look_up())
            if not self._known:
                await asyncio.wait([self._lookup])
            elif self._dns_works:
                _, late = await asyncio.wait([self._lookup], timeout=_PATIENCE_SECONDS)
                if late:
                    self._dns_works = False
        if not self._known:
            raise OSError(self._lookup_error)
        return sorted(self._known, key=lambda address: self._failed_at.get(address, -math.inf))

    def failed(self, address: str) -> None:
        self._failed_at[address] = clock.now()

    def connected(self, address: str) -> None:
        self._failed_at.pop(address, None)
        last_connected[self._host] = address

    async def _look_up(self) -> None:
        try:
            found = await asyncio.get_running_loop().getaddrinfo(
                self._host, self._port, type=socket.SOCK_STREAM
            )
        except (OSError, UnicodeError) as error:
            self._dns_works, self._lookup_error = False, f"cannot look up {self._host}: {error}"
            return
        self._dns_works, self._known = True, [address_text(entry[4]) for entry in found]
        self._failed_at = {a: when for a, when in self._failed_at.items() if a in self._known}


def address_text(socket_address: tuple[object, ...]) -> str:
    """Return a socket address's host as text.

    A link-local IPv6 address gets the number of its interface, because it is not usable without
    that.
    """
    host, _, *ipv6 = socket_address
    return f"{host}%{ipv6[1]}" if ipv6 and ipv6[1] else str(host)


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
