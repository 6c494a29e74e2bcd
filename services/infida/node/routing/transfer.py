"""One large image's trip over the link to the next hop: its time, shrinking, and its turn."""

import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

from infida.network.schema import TaskSpec
from infida.node import tuning
from infida.node.exchange.answer import Answer
from infida.node.execution.runtime import Cancellable
from infida.node.peers.link import Upload
from infida.node.peers.peer import Peer
from infida.node.peers.wire import InputSize
from infida.node.routing.shrinker import Shrinker, Sizing
from infida_base import clock

if TYPE_CHECKING:
    from infida_models.vision.shrinking import Shrunk


class Transfer:
    def __init__(
        self,
        hop: Peer,
        task: TaskSpec,
        image: bytes,
        shrinker: Shrinker,
        inputs: Collection[InputSize],
        tiles: bool = False,
    ) -> None:
        """`inputs` are those of the models that the image may reach.

        Without any, the image is not shrunk. With `tiles`, it keeps the pixels that tiles need.
        """
        self._hop, self._task, self._image, self._shrinker = hop, task, image, shrinker
        self._shrink_for: Sizing | None = None
        self._shrinking: Cancellable | None = None
        self._upload: Upload | None = None
        self._original_size: tuple[int, int] | None = None
        link, now, self._size = hop.link, clock.now(), len(image)
        self.wait_ms = link.wait_ms(now, task, self._size)
        self.upload_ms = link.upload_ms(len(image))
        if inputs:
            self._consider_shrinking(Sizing([each.as_input() for each in inputs], tiles))
        link.offered(self._size)
        hop.speed_test.start_if_due(now)

    def _consider_shrinking(self, sizing: Sizing) -> None:
        link, shrinker, size = self._hop.link, self._shrinker, self._size
        small, cpu_ms = shrinker.expected_bytes(self._image, sizing), shrinker.cpu_ms(size)
        further = max((each.ms_per_kb for each in self._hop.uplinks.values()), default=0)
        # On a busy link, fewer bytes also shorten the wait of the next requests.
        saved_ms = (link.upload_ms(1000) + further) * (size - small) / 1000 + self.wait_ms
        turn_ms = shrinker.wait_ms(self._task, size)
        worth_it = saved_ms > cpu_ms + turn_ms + tuning.LEAST_SHRINKING_GAIN_MS
        if worth_it and size > tuning.LEAST_SHRINKAGE * small:
            self._shrink_for, self._size = sizing, small
            self.upload_ms = cpu_ms + link.upload_ms(small)
            self.wait_ms = max(link.wait_ms(clock.now(), self._task, small), turn_ms)

    @property
    def awaits_speed_test(self) -> bool:
        return self._hop.speed_test.is_awaited(clock.now())

    def times_ms(self, node: str, left_ms: float, goes_first: bool) -> tuple[float, float]:
        """Return the time of the upload to `node`, and the wait for the links.

        The wait is infinite if a link is full, or if the image would not arrive in `left_ms`.
        """
        beyond = self._hop.uplink_to(node)
        upload_ms = self.upload_ms + beyond.ms_per_kb * self._size / 1000
        # The advert has the wait of the lowest priority. The hop itself knows that of a higher one.
        further_ms = 0.0 if goes_first else beyond.wait_ms
        full = self.awaits_speed_test or self.wait_ms > tuning.LINK_WAIT_MS
        wait_ms = self.wait_ms + further_ms
        return upload_ms, math.inf if full or upload_ms + wait_ms > left_ms else wait_ms

    def start(
        self, send: Callable[[bytes, float], None], fail: Callable[[Exception], None]
    ) -> None:
        """Queue the image on the link.

        At its turn, `send` gets the image, and the delay to inject for an imposed rate.
        """
        link = self._hop.link
        upload = self._upload = Upload(self._task, self._size, lambda ms: send(self._image, ms))

        def shrunk(result: "Shrunk | Exception") -> None:
            if self._upload is None:
                return None
            if isinstance(result, Exception):
                return fail(result)
            if len(result.body) < len(self._image):
                link.saved_bytes += len(self._image) - len(result.body)
                self._image, self._original_size = result.body, result.original_size
            return link.send(upload, len(self._image))

        if self._shrink_for:
            link.reserve(upload)
            self._shrinking = self._shrinker.start(
                self._task, self._image, self._shrink_for, shrunk
            )
        else:
            link.send(upload, self._size)

    def end(self, now: float, answer: Answer | None) -> None:
        """Call this once the trip is over, however it ended."""
        if self._shrinking is not None:
            self._shrinking.cancel()
        if self._upload is not None:
            arrived = now - (answer.total_ms + self._hop.rtt_ms) / 1000 if answer else None
            self._hop.link.finish(self._upload, now, arrived)
        if answer is not None and self._original_size is not None:
            answer.scale_to(*self._original_size)
        self._upload = self._shrinking = None
