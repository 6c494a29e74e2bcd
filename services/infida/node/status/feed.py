"""Sending one peer this node's summary, and those that have come from below."""

import asyncio
import contextlib
import math

import orjson

from infida.node.node import Node
from infida.node.peers.peer import Peer
from infida.node.status.asking import NoAnswer, ask, is_earlier_release, status_of
from infida.node.status.directory import Directory, Entry
from infida.node.status.messages import RECEIPT, Receipt, Status, Summaries, Summary, pack
from infida.node.status.own import OwnSummary
from infida.node.status.watch import watch_of
from infida_base import clock

# These are the seconds between two summaries, for each rhythm of the node.
_USUAL = {"live": 10.0, "quiet": 60.0, "idle": 60.0}
_WHILE_WATCHED = {"live": 1.0, "quiet": 3.0, "idle": 5.0}
_AFTER_A_CHANGE = {"live": 1.0, "quiet": 5.0, "idle": 5.0}
# The node checks about once a second whether a summary is due, so it may send a little early.
_EARLY_SECONDS = 0.3
_RELAY_SECONDS = 2.0
_ANSWER_SECONDS = _RETRY_SECONDS = 5.0
_LATE_SECONDS = 10.0
_MOST_EVENTS = 10
_MOST_IN_A_MESSAGE = 500


class Feed:
    def __init__(self, node: Node, peer: Peer, own: OwnSummary, below: Directory) -> None:
        self._node, self._peer, self._own, self._below = node, peer, own, below
        self.unsent: set[str] = set()
        """The peer does not yet have the latest summary of these nodes below."""
        self._task: asyncio.Task[None] | None = None
        self._run = ""
        self._sent_at = self._relayed_at = self._promised_at = self._retry_at = -math.inf
        self._sent_essentials: object = None
        self._sent_event: object = None

    def send_if_due(self, essentials: object) -> None:
        peer, now = self._peer, clock.now()
        if not peer.up or peer.advert is None:
            self._run = ""
        elif (self._task is None or self._task.done()) and now >= self._retry_at:
            if is_earlier_release(peer):
                if watch_of(peer) and now >= self._sent_at + 1 - _EARLY_SECONDS:
                    self._task = asyncio.create_task(self._send_asked(peer.advert.wanted_statuses))
                return
            if (run := peer.run) != self._run:
                # The peer has started again, or was out of reach.
                self._run, self._sent_event, self._promised_at = run, None, -math.inf
                self.unsent = {name for name, entry in self._below.items() if entry.status}
            if peer in self._node.upstream.siblings:
                self.unsent.clear()
            gap = self._interval()
            if essentials != self._sent_essentials:
                gap = min(gap, _AFTER_A_CHANGE[peer.pace.rhythm])
            with_own = now + _EARLY_SECONDS >= min(self._promised_at, self._sent_at + gap)
            may_relay = watch_of(peer) or now >= self._relayed_at + _RELAY_SECONDS
            if with_own or (self.unsent and may_relay):
                self._task = asyncio.create_task(self._send(with_own, essentials))

    def close(self) -> None:
        if self._task is not None:
            self._task.cancel()

    def _interval(self) -> float:
        rhythm, watched = self._peer.pace.rhythm, watch_of(self._peer)
        asked = max(watched.interval_seconds, _WHILE_WATCHED[rhythm]) if watched else math.inf
        return min(asked, _USUAL[rhythm])

    async def _send(self, with_own: bool, essentials: object) -> None:
        now = self._relayed_at = clock.now()
        names = sorted(self.unsent & self._below.keys())
        self.unsent = set(names[_MOST_IN_A_MESSAGE:])
        names = names[:_MOST_IN_A_MESSAGE]
        nodes = {name: self._below[name].as_summary(now, _RELAY_SECONDS) for name in names}
        if with_own:
            self._sent_essentials, nodes[self._node.name] = essentials, self._own_summary(now)
        try:
            if (receipt := await self._post(Summaries(nodes))).carry:
                await self._post(await self._carried(receipt))
        except NoAnswer:
            self.unsent.update(names)
            self._retry_at = self._promised_at = clock.now() + _RETRY_SECONDS
            self._sent_event = None

    def _own_summary(self, now: float) -> Summary:
        status = self._own.status()
        interval, events = self._interval(), self._node.pool.events
        self._sent_at, self._promised_at = now, now + interval
        status["events"] = status["events"][-_MOST_EVENTS:]
        if events and events[-1] is self._sent_event:
            del status["events"]
        self._sent_event = events[-1] if events else None
        # One summary may be lost before the node counts as offline.
        valid_seconds = 2 * interval + min(_LATE_SECONDS, 3 * interval)
        return Entry.of(status, valid_seconds).as_summary(now)

    async def _post(self, summaries: Summaries) -> Receipt:
        path, read = b"/peer/summaries", RECEIPT.validate_json
        return await ask(self._peer, path, pack(summaries), read, _ANSWER_SECONDS)

    async def _carried(self, receipt: Receipt) -> Summaries:
        found = Summaries()
        for peer in self._node.upstream.watched:
            if peer.name in receipt.carry:
                with contextlib.suppress(NoAnswer):
                    status = await status_of(peer, _ANSWER_SECONDS, receipt.nonce)
                    status["events"] = []
                    if "signed" in status:
                        found.signed[peer.name] = status.pop("signed")
                    found.carried[peer.name] = Entry.of(status, 0.0).as_summary(clock.now())
        return found

    async def _send_asked(self, wanted: dict[str, float]) -> None:
        """Send the wanted statuses to a node of release 0.1.0.

        That release drops a status that is more than a few seconds old.
        """
        now = self._sent_at = clock.now()
        statuses: dict[str, tuple[float, Status | None]] = {
            name: (0.0, entry.status)
            for name, entry in self._below.items()
            if name in wanted and entry.is_current(now)
        }
        if self._node.name in wanted:
            statuses[self._node.name] = 0.0, self._own.status()
        if statuses:
            # That release asks for only a few seconds at a time, so quiet heartbeats would miss it.
            self._peer.pace.rely()
            with contextlib.suppress(NoAnswer):
                body = orjson.dumps(statuses)
                await ask(self._peer, b"/peer/statuses", body, bytes, _ANSWER_SECONDS)
