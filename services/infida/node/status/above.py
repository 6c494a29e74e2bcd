"""Asking the nodes on this one's paths, and at its site, what they know of the network."""

import asyncio
import math
from functools import partial

from infida.node.node import Node
from infida.node.peers.peer import Peer
from infida.node.status.asking import NoAnswer, ask, is_earlier_release, status_of
from infida.node.status.directory import Directory, Entry
from infida.node.status.messages import VIEW, Question, pack, unpack
from infida_base import clock

ASKED_VALID_SECONDS = 5.0
_FRESH_SECONDS = 0.9
# Each hop gives up before the hop below it does, so that its partial answer still arrives.
_SHARE_PASSED_ON = 0.7


class Above:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.entries = Directory()
        self.never_seen: set[str] = set()
        self.vouched: set[str] = set()
        """These nodes were in the last answers. Nothing new is known about the other entries."""
        self.failures: dict[str, str] = {}
        """For each peer that did not answer, this holds the reason."""
        self._next_at = 0.0

    async def refresh(self, seconds: float) -> None:
        """Ask the peers again, unless they were asked a moment ago.

        This does nothing while an earlier call runs, so a question cannot go in a circle.
        """
        began, upstream = clock.now(), self._node.upstream
        if began < self._next_at:
            return
        self._next_at = math.inf
        peers = [peer for peer in upstream.watched if peer.up is not False]
        if any(map(is_earlier_release, peers)):
            peers += [peer for peer in upstream.peers.values() if not peer.watched]
        try:
            answers = await asyncio.gather(*(self._ask(peer, seconds) for peer in peers))
        finally:
            self._next_at = began + _FRESH_SECONDS
        self.vouched, self.never_seen, self.failures = set(), set(), {}
        for peer, answer in zip(peers, answers, strict=True):
            if isinstance(answer, str):
                self.failures[peer.name] = answer
            else:
                self.vouched.update(answer[0])
                self.never_seen.update(answer[1])

    async def _ask(self, peer: Peer, seconds: float) -> tuple[list[str], list[str]] | str:
        """Return the nodes that the peer has seen, and those that it has never seen.

        If the peer does not answer, return the reason.
        """
        names = self._node.network.nodes
        try:
            if peer.advert is None or is_earlier_release(peer):
                status = await status_of(peer, seconds)
                self.entries[peer.name] = Entry.of(status, ASKED_VALID_SECONDS)
                return [peer.name], []
            question = pack(Question([*names], seconds * _SHARE_PASSED_ON))
            view = await ask(peer, b"/peer/view", question, partial(unpack, VIEW), seconds)
        except NoAnswer as error:
            return str(error)
        seen = [name for name in view.nodes if name in names]
        for name in seen:
            self.entries.take(name, view.nodes[name])
        return seen, view.never_seen
