"""Which requests of one source are audited. The choice never depends on what a frame shows."""

import math

from infida_base import chance

SETTLED_SHARE = 0.1
"""Once a source's estimates have settled, it is audited at this share of its `audit`."""
# An empty frame counts a little, so that an empty scene does not keep the full share for ever.
_EMPTY_FRAME_WORTH = 0.2
# A JPEG file's size follows the light and the sharpness, and reading it costs nothing.
_SIZE_FRAMES, _SIZE_CHANGE, _FRAMES_AFTER_CHANGE = 50, math.log(1.4), 20


class Sampling:
    def __init__(self, frames_wanted: float) -> None:
        self.frames_wanted = frames_wanted
        """The source is audited at its full share until it has had this many more frames."""
        self._log_size = self._known_log_size = 0.0
        self._seen = 0

    def picks(self, share: float, size: int) -> bool:
        self._seen += 1
        self._log_size += (math.log(size + 1) - self._log_size) / min(self._seen, _SIZE_FRAMES)
        if abs(self._log_size - self._known_log_size) > _SIZE_CHANGE:
            self._known_log_size = self._log_size
            if self._seen > _SIZE_FRAMES:
                self.want(_FRAMES_AFTER_CHANGE)
        return chance.draw() < share * (1 if self.frames_wanted > 0 else SETTLED_SHARE)

    def want(self, frames: float) -> None:
        self.frames_wanted = max(self.frames_wanted, frames)

    def audited(self, was_evidence: bool) -> None:
        self.frames_wanted -= 1 if was_evidence else _EMPTY_FRAME_WORTH
