"""One large request's trip over the link to the next hop: its cost, shrinking, and its bytes."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from infida.node.answer import Answer
from infida.node.execution.runtime import Cancellable
from infida.node.peers.link import MAX_WAIT_MS, Upload
from infida.node.peers.peer import Peer
from infida.node.requests.ranking import Ranking
from infida.node.requests.shrinker import Shrinker
from infida.placement.routing import Option

if TYPE_CHECKING:
    from infida_models.vision.shrinking import Shrunk

# Shrinking must save this much time beyond its own, since it also costs a little accuracy.
_LEAST_SAVING_MS = 15.0
_LEAST_SHRINKAGE = 1.5
# A link that costs a request less than this is not worth measuring again.
_NOTICEABLE_MS = 10.0


class Transfer:
    def __init__(
        self, hop: Peer, ranking: Ranking, image: bytes, shrinker: Shrinker | None, now: float
    ) -> None:
        """`shrinker` is None if this request must not be shrunk."""
        self.hop, self.image = hop, image
        self._ranking = ranking
        self._shrinker: Shrinker | None = None
        self._upload: Upload | None = None
        self._original_size: tuple[int, int] | None = None
        self._reserved = 0
        self.imposed_ms = 0.0
        """The delay to inject in place of a real upload."""
        link = hop.link
        if link.rate.bytes_per_second is None or link.is_overdue(now):
            hop.speed_test.start(now, hop.real_rtt_ms)
        self.must_wait = hop.speed_test.is_awaited(now)
        self.size, self.wait_ms = len(image), link.wait_ms(now)
        self.upload_ms = link.upload_ms(self.size)
        """On the first link, with the time for shrinking."""
        if shrinker is not None and ranking.inputs:
            self._consider_shrinking(shrinker)

    def _consider_shrinking(self, shrinker: Shrinker) -> None:
        link, cpu_ms = self.hop.link, shrinker.cpu_ms(self.size)
        small = shrinker.expected_bytes(self._ranking.inputs.values())
        nodes = [option.offer.node for option in self._ranking.options]
        further = max((self.hop.uplink_to(n).ms_per_kb for n in nodes), default=0)
        saved_ms = (link.upload_ms(1000) + further) * (self.size - small) / 1000
        # On a busy link, fewer bytes also shorten the wait of the next requests.
        worth_it = saved_ms + self.wait_ms > cpu_ms + shrinker.wait_ms + _LEAST_SAVING_MS
        if worth_it and self.size > _LEAST_SHRINKAGE * small:
            self._shrinker, self.size = shrinker, small
            self.upload_ms = cpu_ms + link.upload_ms(small)
            self.wait_ms = max(self.wait_ms, shrinker.wait_ms)

    def priced(self, options: list[Option], seconds_left: float) -> list[Option]:
        """The options with this upload in their costs, ranked again. A full link costs infinity."""
        priced = []
        for option in options:
            if option.queue is None:
                beyond = self.hop.uplink_to(option.offer.node)
                upload_ms = self.upload_ms + beyond.ms_per_kb * self.size / 1000
                wait_ms = self.wait_ms + beyond.wait_ms
                full = self.must_wait or max(self.wait_ms, beyond.wait_ms) > MAX_WAIT_MS
                too_late = upload_ms + wait_ms > 1000 * seconds_left
                option = option.with_upload(upload_ms, math.inf if full or too_late else wait_ms)
            priced.append(option)
        return sorted(priced, key=lambda option: option.cost_ms)

    def is_open(self, seconds_left: float) -> bool:
        """Whether the first link can take the request."""
        in_time = self.wait_ms + self.upload_ms <= 1000 * seconds_left
        return in_time and self.wait_ms <= MAX_WAIT_MS and not self.must_wait

    def passed_over(self, now: float) -> None:
        """The request does not use the link. If none does, only a test can show a recovery."""
        quiet = now > self.hop.link.last_answer + 1 and not self.hop.link.wait_ms(now)
        if quiet and self.upload_ms > _NOTICEABLE_MS:
            self.hop.speed_test.start(now, self.hop.real_rtt_ms)

    def shrink(self, done: Callable[[Exception | None], None]) -> Cancellable | None:
        """Start to shrink `image`, if that was planned. Otherwise `done` is not called."""
        if self._shrinker is None:
            return None
        link, self._reserved = self.hop.link, self.size
        link.reserved_bytes += self._reserved

        def finish(result: "Shrunk | Exception") -> None:
            if not self._release():
                return None
            if isinstance(result, Exception):
                return done(result)
            if len(result.body) < len(self.image):
                link.saved_bytes += len(self.image) - len(result.body)
                self.image, self._original_size = result.body, result.original_size
            return done(None)

        return self._shrinker.start(self.image, self._ranking.inputs.values(), finish)

    def start(self, now: float, reroute: Callable[[], None]) -> float:
        """Take a place in the link's queue. Returns the seconds until the image may be sent."""
        link, remote = self.hop.link, (o.offer for o in self._ranking.options if o.queue is None)
        service_ms = max((offer.latency_ms + offer.wait_ms for offer in remote), default=0)
        self._upload = link.start(len(self.image), now, service_ms / 1000, reroute)
        self.hop.speed_test.confirm(now, self.hop.real_rtt_ms)
        self.imposed_ms = (self._upload.expected - now) * 1000 if link.imposed else 0.0
        return self._upload.sent - now

    def end(self, now: float, answer: Answer | None = None) -> None:
        """Call this once the trip is over, however it ended."""
        self._release()
        if (upload := self._upload) is not None:
            self._upload = None
            arrived = None if answer is None else now - (answer.total_ms + self.hop.rtt_ms) / 1000
            self.hop.link.finish(upload, now, arrived)
            if answer is not None:
                self.hop.last_upload_answered = now
        if answer is not None and self._original_size is not None:
            answer.scale_to(*self._original_size)

    def _release(self) -> bool:
        reserved, self._reserved = self._reserved, 0
        self.hop.link.reserved_bytes -= reserved
        return bool(reserved)
