"""The parts that follow the other nodes' health, and the loop that sends summaries up."""

import asyncio
import math

from infida.network.reach import Reach
from infida.node.node import Node
from infida.node.peers.peer import Peer
from infida.node.scheduling.timers import wait_for
from infida.node.status.above import ASKED_VALID_SECONDS, Above
from infida.node.status.below import Below
from infida.node.status.directory import Entry
from infida.node.status.feed import Feed
from infida.node.status.last_seen import LastSeenFile
from infida.node.status.messages import Question, View
from infida.node.status.own import OwnSummary
from infida.node.status.watch import Watch
from infida_base import clock

_SHORTEST_STEP_SECONDS, _STEP_SECONDS, _IDLE_STEP_SECONDS = 0.2, 1.0, 5.0
_UNWATCHED_LOOK_SECONDS = 2.0
_SAVE_SECONDS, _SAVE_SECONDS_FOR_A_NEW_NODE = 60.0, 2.0
# The nodes below need this time to hear that someone watches, and to send a new summary.
_FIRST_LOOK_SECONDS, _MOST_AWAITED = 0.4, 100


class Fleet:
    def __init__(self, node: Node) -> None:
        self.node, self.own = node, OwnSummary(node)
        self.watch = Watch(node.adverts.next_version)
        self.below, self.above = Below(node, self.watch, self._pass_on), Above(node)
        self._feeds: dict[Peer, Feed] = {}
        self._reach = Reach(node.network)

    async def run(self, last_seen: LastSeenFile | None = None) -> None:
        try:
            jobs = [self._send_up()]
            if last_seen:
                jobs.append(self._keep(last_seen))
            await asyncio.gather(*jobs)
        finally:
            for feed in self._feeds.values():
                feed.close()

    async def look(self, seconds: float) -> None:
        """Someone wants to see the network, so bring what is known up to date."""
        is_new = self.watch.renew(len(self.node.network.nodes))
        is_first = is_new and 0 < len(self.below.entries) <= _MOST_AWAITED
        waiting = asyncio.sleep(min(seconds, _FIRST_LOOK_SECONDS) if is_first else 0)
        await asyncio.gather(self.above.refresh(seconds), waiting)

    def latest(self, name: str) -> Entry | None:
        sources = self.below.entries, self.below.carried, self.above.entries
        entries = [entry for source in sources if (entry := source.get(name))]
        now = clock.now()
        return max(entries, key=lambda e: (e.is_current(now), e.made), default=None)

    async def view(self, question: Question) -> View:
        """Answer the question of a node below or beside this one."""
        await self.look(question.seconds)
        now, nodes, never_seen = clock.now(), {}, []
        for name in self.node.network.nodes.keys() & question.nodes:
            is_own = name == self.node.name
            entry = (
                Entry.of(self.own.status(), ASKED_VALID_SECONDS) if is_own else self.latest(name)
            )
            if entry and (entry.is_current(now) or self.would_know(name)):
                nodes[name] = entry.as_summary(now)
            elif self.would_know(name):
                never_seen.append(name)
        return View(nodes, never_seen)

    def would_know(self, name: str) -> bool:
        """Return whether this node would have a current summary of a node, if that node ran."""
        above, peer = self.above, self.node.upstream.peers.get(name)
        known = self.below.expected, self.below.entries, above.vouched, above.never_seen
        return any(name in names for names in known) or bool(peer and peer.watched)

    def dials(self, caller: str, called: str) -> bool:
        """Return whether the file lets one node call the other. Only then can they know of it."""
        if self._reach.network is not self.node.network:
            self._reach = Reach(self.node.network)
        site_of = self.node.network.sites.site_of
        return caller in site_of and site_of.get(called) in self._reach.above(site_of[caller])

    def _pass_on(self, names: list[str]) -> None:
        if names and self._feeds:
            for feed in self._feeds.values():
                feed.unsent.update(names)
            self.node.upstream.news.set()

    async def _send_up(self) -> None:
        node, feeds, upstream = self.node, self._feeds, self.node.upstream
        essentials, next_look = None, 0.0
        while True:
            upstream.news.clear()
            peers = upstream.watched
            for gone in feeds.keys() - peers:
                feeds.pop(gone).close()
            if clock.now() >= next_look:
                pause = _STEP_SECONDS / 2 if self.watch.current else _UNWATCHED_LOOK_SECONDS
                essentials, next_look = self.own.essentials(), clock.now() + pause
            for peer in peers:
                if peer not in feeds:
                    feeds[peer] = Feed(node, peer, self.own, self.below.entries)
                self.watch.follow(peer)
                feeds[peer].send_if_due(essentials)
            is_busy = self.watch.current or any(feed.unsent for feed in feeds.values())
            seconds = _STEP_SECONDS if is_busy else _IDLE_STEP_SECONDS
            await asyncio.sleep(_SHORTEST_STEP_SECONDS)
            await wait_for(upstream.news, seconds - _SHORTEST_STEP_SECONDS)

    async def _keep(self, file: LastSeenFile) -> None:
        entries = self.below.entries
        for name, entry in (await asyncio.to_thread(file.read)).items():
            entries.setdefault(name, entry)
        saved_names, saved_at = len(entries), -math.inf
        while True:
            await asyncio.sleep(_SAVE_SECONDS_FOR_A_NEW_NODE)
            if entries and (len(entries) > saved_names or clock.now() > saved_at + _SAVE_SECONDS):
                for gone in entries.keys() - self.node.network.nodes.keys():
                    del entries[gone]
                saved_names, saved_at = len(entries), clock.now()
                await asyncio.to_thread(file.write, dict(entries))
