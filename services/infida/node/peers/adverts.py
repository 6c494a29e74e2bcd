"""Adverts: telling downstream neighbours which models this node and its upstream offer."""

import asyncio
from collections.abc import Callable
from math import isclose
from typing import NamedTuple

from infida.network import Network
from infida.node import tuning
from infida.node.peers.peer import HEARTBEAT_SECONDS
from infida.node.peers.wire import ADVERT, MAX_OFFERS, Advert, Details, InputSize, Uplink, Watched
from infida.node.scheduling.timers import wait_for
from infida.placement.routing import Offer, worth_advertising
from infida_base import chance, clock

COALESCE_SECONDS = 0.1
# This size is used to judge whether a model beyond a narrow link always beats one before the link.
_LARGE_IMAGE_KB = 500


class Reachable(NamedTuple):
    """This is what a request for one task can reach from this node."""

    offers: list[Offer]
    inputs: dict[str, InputSize]
    details: list[Details]


class Adverts:
    def __init__(self, network: Network, name: str, reachable: Callable[[str], Reachable]) -> None:
        self.network, self._name, self._reachable = network, name, reachable
        self._uplinks: dict[str, Uplink] = {}
        self._draining = False
        # With this prefix, versions differ after a restart, so a neighbour gets everything again.
        self._run = f"{chance.bits(32):08x}"
        self._version = 0
        self._published: dict[str, tuple[int, Reachable]] = {}
        self._models_changed_at: dict[str, int] = {}
        self._stale = set(network.tasks)
        self._changed = asyncio.Event()
        self.has_listeners = False
        self._scheduled = False

    def changed(self, task: str) -> None:
        self._stale.add(task)
        if self.has_listeners and not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_later(COALESCE_SECONDS, self._publish)

    def announce_uplinks(self, uplinks: dict[str, Uplink]) -> None:
        old, none = self._uplinks, Uplink()
        if any(
            _differ(old.get(n, none), uplinks.get(n, none)) for n in old.keys() | uplinks.keys()
        ):
            self._uplinks = uplinks
            self.next_version()
            for task in self.network.tasks:
                self.changed(task)

    def announce_draining(self) -> None:
        self._draining = True
        self.next_version()

    async def after(
        self, since: str, rhythm: str, wishes: Callable[[], tuple[Watched | None, dict[str, float]]]
    ) -> bytes:
        """Return an advert with the changes after version `since`.

        If nothing has changed, a live asker waits for a change, or until a heartbeat is due.
        """
        asked = clock.now()
        run, _, serial = since.partition("-")
        known = int(serial) if run == self._run and serial.isdecimal() else -1
        if not self.has_listeners:
            self.has_listeners = True
            self._publish()
        if known == self._version and rhythm not in ("quiet", "idle"):
            await wait_for(self._changed, HEARTBEAT_SECONDS)
        changed = {task: found for task, (at, found) in self._published.items() if at > known}
        if rhythm == "idle" and known >= 0:
            # An idle asker routes nothing, so it needs no news of loads and waits.
            changed = {
                t: found for t, found in changed.items() if self._models_changed_at[t] > known
            }
        watched, wanted_statuses = wishes()
        advert = Advert(
            version=f"{self._run}-{self._version}",
            complete=known < 0,
            fingerprint=self.network.fingerprint,
            task_fingerprint=self.network.task_fingerprint,
            draining=self._draining,
            held_ms=(clock.now() - asked) * 1000,
            offers={task: found.offers for task, found in changed.items()},
            inputs={task: found.inputs for task, found in changed.items() if found.inputs},
            uplinks=self._uplinks,
            wanted_statuses=wanted_statuses,
            watched=watched,
            node=self._name,
            knows_tiles=True,
            details={task: found.details for task, found in changed.items() if found.details},
        )
        return ADVERT.dump_json(advert)

    def _publish(self) -> None:
        stale, self._stale, self._scheduled = self._stale, set(), False
        changed = False
        for task in stale:
            found = self._reachable(task) if task in self.network.tasks else _NOTHING
            found = self._worth_advertising(task, found) if found.offers else found
            if found != (old := self._published.get(task, (0, _NOTHING))[1]):
                if _models(found) != _models(old):
                    self._models_changed_at[task] = self._version + 1
                self._published[task] = (self._version + 1, found)
                changed = True
        if changed:
            self.next_version()

    def _worth_advertising(self, task: str, found: Reachable) -> Reachable:
        def with_upload(offer: Offer) -> Offer:
            if (uplink := self._uplinks.get(offer.node)) is None:
                return offer
            upload_ms = uplink.wait_ms + uplink.ms_per_kb * _LARGE_IMAGE_KB
            return offer._replace(lag_ms=offer.lag_ms + upload_ms)

        judged = {with_upload(offer): offer for offer in map(_without_small_lag, found.offers)}
        ranked = sorted(judged, key=lambda offer: offer.cost_ms(self.network.alpha_of(task)))
        # Audits may rank the variants in any order, so then only the same variant beats an offer.
        kept = worth_advertising(ranked, by_variant=self.network.tasks[task].audit > 0)
        if len(kept) > MAX_OFFERS:
            kept = worth_advertising(ranked)
        offers = [judged[offer] for offer in kept]
        details = [d for d in found.details if any(o[:2] == (d.node, d.variant) for o in offers)]
        return Reachable(offers, found.inputs, details)

    def next_version(self) -> None:
        self._version += 1
        self._changed.set()
        self._changed = asyncio.Event()


_NOTHING = Reachable([], {}, [])


def _models(found: Reachable) -> object:
    return {(offer.node, offer.variant) for offer in found.offers}, found.inputs, set(found.details)


def _differ(old: Uplink, new: Uplink) -> bool:
    return not (
        isclose(old.ms_per_kb, new.ms_per_kb, rel_tol=0.2, abs_tol=0.02)
        and isclose(old.wait_ms, new.wait_ms, rel_tol=0.3, abs_tol=20)
        and isclose(old.placement_ms, new.placement_ms, rel_tol=0.1, abs_tol=2)
    )


def _without_small_lag(offer: Offer) -> Offer:
    return (
        offer._replace(lag_ms=0.0) if 0 < offer.lag_ms < tuning.LEAST_ADVERTISED_LAG_MS else offer
    )
