"""Rehearsed clients. They send HTTP to a node, from its own machine."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from infida.node.config.settings import host_label
from infida.rehearsal.machine import URL
from infida.rehearsal.world import World
from infida_base.http.client import HttpClient
from infida_loadgen.sender import TIMEOUT_SECONDS

HUNG_UP = "the client hung up"


class Sent(NamedTuple):
    """A request that is due at `moment` on the virtual clock."""

    moment: float
    entry: str
    query: str
    image: bytes
    kind: int = 0
    """This is passed on unchanged to the code that counts the outcome."""


OnEnd = Callable[[Sent, float, int, bytes], None]
"""This is called with the request, its seconds, and the status and body of the response."""


class Clients:
    def __init__(
        self, world: World, on_end: OnEnd, headers: Mapping[str, str] | None = None
    ) -> None:
        self.unanswered, self._headers = 0, headers
        self._world, self._loop, self._on_end = world, world.loop, on_end
        self._http: dict[str, HttpClient] = {}

    def send_all(self, requests: Iterable[Sent]) -> None:
        """Send each request at its moment, whatever the answers. They must be in order of time."""
        self._send_next(iter(requests))

    def close(self) -> None:
        for http in self._http.values():
            http.close()

    def _send_next(self, requests: Iterator[Sent]) -> None:
        if (request := next(requests, None)) is not None:
            self._loop.call_at(request.moment, self._send, request, requests)

    def _send(self, request: Sent, later: Iterator[Sent]) -> None:
        def ended(status: int, body: bytes) -> None:
            self.unanswered -= 1
            timer.cancel()
            self._on_end(request, self._loop.time() - request.moment, status, body)

        if (http := self._http.get(request.entry)) is None:
            url = URL.format(name=host_label(request.entry))
            http = self._http[request.entry] = HttpClient(url, self._headers)
        self.unanswered += 1
        message = http.message(b"POST", f"/infer?{request.query}".encode(), request.image)
        pending, patience = http.send(message, ended), self._world.hang_up_ms / 1000
        reason = HUNG_UP if patience else f"no answer in {TIMEOUT_SECONDS:g} s"
        timer = self._loop.call_later(patience or TIMEOUT_SECONDS, pending.fail, reason)
        self._send_next(later)
