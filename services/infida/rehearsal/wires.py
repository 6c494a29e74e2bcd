"""In-memory connections, over links that have a delay and a rate, and that can be cut.

They act like TCP. Bytes arrive in order. What is sent into a cut link arrives when the link is
restored, and nothing tells the sender of the cut. Each direction of a link sends one write after
another, for all connections together.
"""

import asyncio
import contextvars
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import networkx as nx

from infida.network import Network
from infida.node.config.settings import host_label
from infida.node.peers.link import BYTES_PER_MBIT
from infida.rehearsal.loop import HOST, VirtualLoop

Listener = Callable[[], asyncio.Protocol]


@dataclass(eq=False)
class Wire:
    """One direction of a link."""

    delay_seconds: float = 0.0
    bytes_per_second: float = math.inf
    cut: bool = False
    carried_bytes: int = 0
    free_at: float = 0.0
    on_restore: list[Callable[[], None]] = field(default_factory=list)


class _End(asyncio.Transport):
    """One end of a connection."""

    other: "_End"

    def __init__(self, wires: "Wires", host: str, path: list[Wire]) -> None:
        super().__init__()
        self._wires, self._loop, self._host, self._path = wires, wires.loop, host, path
        self._context = wires.context_of(host)
        self._unsent: deque[bytes | None] = deque()
        """None stands for the end of the connection, here and in the next two."""
        self._on_the_way: deque[tuple[float, bytes | None]] = deque()
        """Each write has the moment of its arrival."""
        self._unread: deque[bytes | None] = deque()
        self._last_arrival = 0.0
        self._closing = self._paused = False

    def open(self, protocol: asyncio.Protocol) -> None:
        self._protocol = protocol
        self._wires.ends[self._host][self] = None
        protocol.connection_made(self)

    def write(self, data: Any) -> None:
        if not self._closing:
            self._wires.on_write(self._host, self.other._host, data)
            self._send(data)

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self._send(None)
            del self._wires.ends[self._host][self]
            self._loop.call_soon(self._protocol.connection_lost, None, context=self._context)

    def abort(self) -> None:
        if self._unsent:
            self._unsent = deque([None])
        self.close()

    def is_closing(self) -> bool:
        return self._closing

    def get_write_buffer_size(self) -> int:
        return 0

    def pause_reading(self) -> None:
        self._paused = True

    def resume_reading(self) -> None:
        if self._paused:
            self._paused = False
            self._loop.call_soon(self._read, context=self._context)

    def _send(self, data: bytes | None) -> None:
        self._unsent.append(data)
        if len(self._unsent) == 1:
            self._transmit()

    def _transmit(self) -> None:
        for wire in self._path:
            if wire.cut:
                return wire.on_restore.append(self._transmit)
        other = self.other
        while self._unsent:
            data, moment = self._unsent.popleft(), self._loop.time()
            size = len(data) if data else 0
            for wire in self._path:
                wire.carried_bytes += size
                if wire.bytes_per_second < math.inf:
                    moment = wire.free_at = max(moment, wire.free_at) + size / wire.bytes_per_second
                moment += wire.delay_seconds
            self._last_arrival = moment = max(moment, self._last_arrival)
            other._expect(moment, data)
        return None

    def hasten(self, wire: Wire, share: float) -> None:
        """Let what is queued for this end on `wire` wait only that share of its remaining time."""
        if wire in self.other._path and self._on_the_way:
            earliest = self._loop.time() + sum(each.delay_seconds for each in self.other._path)
            writes, self._on_the_way = self._on_the_way, deque()
            for moment, data in writes:
                self._expect(min(moment, earliest + share * (moment - earliest)), data)
            self.other._last_arrival = self._on_the_way[-1][0]

    def _expect(self, moment: float, data: bytes | None) -> None:
        self._on_the_way.append((moment, data))
        self._loop.call_at(moment, self._arrive, moment, context=self._context)

    def _arrive(self, moment: float) -> None:
        # The timer of a write that was hastened still fires, and then finds nothing due.
        if self._on_the_way and self._on_the_way[0][0] <= moment:
            self._unread.append(self._on_the_way.popleft()[1])
            self._read()

    def _read(self) -> None:
        while self._unread and not self._paused and not self._closing:
            if (data := self._unread.popleft()) is None:
                self.close()
            else:
                self._protocol.data_received(data)


class Wires:
    """The links of a network, and the open connections of each host."""

    def __init__(self, loop: VirtualLoop, network: Network) -> None:
        self.loop, self._sites = loop, network.sites
        self.listeners: dict[str, Listener] = {}
        self.ends: dict[str, dict[_End, None]] = {name: {} for name in ("", *network.nodes)}
        self.on_write: Callable[[str, str, bytes], None] = lambda sender, receiver, data: None
        self._names = {host_label(name): name for name in network.nodes}
        self._wires: dict[tuple[str, str], Wire] = {}
        self._trees: dict[str, dict[str, list[str]]] = {}
        self._contexts: dict[str, contextvars.Context] = {}
        loop.dial = self._dial

    def context_of(self, host: str) -> contextvars.Context:
        if host not in self._contexts:
            self._contexts[host] = contextvars.Context()
            self._contexts[host].run(HOST.set, host)
        return self._contexts[host]

    def path(self, start: str, end: str) -> list[Wire]:
        """Return the wires of the two nodes' own link, or else those of the shortest way.

        A client is at its node, so it needs no wire.
        """
        if not start or not end or start == end:
            return []
        sites = self._sites
        here, there = sites.site_of[start], sites.site_of[end]
        if here == there or sites.graph.has_edge(here, there):
            return [self._wire(start, end)]
        # Keep one tree for each well-connected site, and not one for each of a thousand shops.
        leaf, root = sorted((here, there), key=sites.graph.degree)
        if root not in self._trees:
            self._trees[root] = nx.single_source_dijkstra_path(sites.graph, root)
        way = self._trees[root][leaf]
        if root != here:
            way = way[::-1]
        return [self._wire(*ends) for ends in pairwise(sites.members[site][0] for site in way)]

    def cut(self, a: str, b: str) -> None:
        self._wire(a, b).cut = self._wire(b, a).cut = True

    def slow(self, a: str, b: str, rtt_ms: float | None, mbit_s: float | None) -> None:
        """Set the link's RTT and rate. None stands for the value in the network file."""
        for wire in self._wire(a, b), self._wire(b, a):
            self._set(wire, a, b, rtt_ms, mbit_s)

    def restore(self, a: str, b: str) -> None:
        self.slow(a, b, None, None)
        for wire in self._wire(a, b), self._wire(b, a):
            waiting, wire.on_restore, wire.cut = wire.on_restore, [], False
            for resume in waiting:
                resume()

    def disconnect(self, host: str) -> None:
        """The host's process has ended, so its kernel closes its port and its connections."""
        self.listeners.pop(host, None)
        for end in list(self.ends[host]):
            end.abort()

    def _wire(self, a: str, b: str) -> Wire:
        here, there = self._sites.site_of[a], self._sites.site_of[b]
        key = (a, b) if here == there else (here, there)
        if key not in self._wires:
            self._set(self._wires.setdefault(key, Wire()), a, b, None, None)
        return self._wires[key]

    def _set(self, wire: Wire, a: str, b: str, rtt_ms: float | None, mbit_s: float | None) -> None:
        wire.delay_seconds = (self._sites.rtt_ms(a, b) if rtt_ms is None else rtt_ms) / 2000
        rate = (mbit_s or self._sites.mbit_s(a, b) or math.inf) * BYTES_PER_MBIT
        if (queued_seconds := wire.free_at - self.loop.time()) > 0 and rate > wire.bytes_per_second:
            # The bytes in the link's queue now leave at the higher rate too.
            share = wire.bytes_per_second / rate
            wire.free_at -= queued_seconds * (1 - share)
            for ends in self.ends.values():
                for end in ends:
                    end.hasten(wire, share)
        wire.bytes_per_second = rate

    async def _dial(self, factory: Listener, host: str) -> tuple[_End, asyncio.Protocol]:
        here = HOST.get()
        if (there := self._names.get(host)) is None:
            raise OSError(f"there is no host {host}")
        out, back = self.path(here, there), self.path(there, here)
        while any(wire.cut for wire in out):  # noqa: ASYNC110  (as TCP repeats its first packet)
            await asyncio.sleep(1)
        await asyncio.sleep(sum(wire.delay_seconds for wire in out + back))
        if there not in self.listeners or (here and here not in self.listeners):
            raise ConnectionRefusedError("connection refused")
        ours, theirs = _End(self, here, out), _End(self, there, back)
        ours.other, theirs.other = theirs, ours
        theirs.open(self.listeners[there]())
        protocol = factory()
        ours.open(protocol)
        return ours, protocol
