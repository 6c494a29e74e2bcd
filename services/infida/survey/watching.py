"""What `infida watch` would add to a camera's cost, and what it would save by skipping frames."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from infida.cameras.detector import in_frame
from infida.cameras.scene.scene import Scene
from infida.cameras.scene.tracking import FOLLOWED_SCORE
from infida.survey.findings import Option
from infida.survey.footage import Stretch
from infida_models.vision.results import Wanted

WATCH_MIN_SCORE = 0.4
# The frames that are skipped depend little on the model, so a slow one is not waited for.
_SLOWEST_MS, _MOST_SECONDS = 250.0, 20.0
_HTTP_MS = 2.5
"""A request takes about this much CPU at the watcher and the node together, besides its image."""


class Rhythm(NamedTuple):
    fps: float
    inferred_share: float = 1.0
    every_frame_ms: float = 0.0
    """The watcher spends this on each frame, and `sending_ms` more on each that it sends."""
    sending_ms: float = 0.0
    seconds: float = 0.0
    """The share was measured on so much of the footage."""

    @property
    def requests_a_second(self) -> float:
        return self.fps * self.inferred_share

    def cameras_a_core(self, cpu_ms: float) -> float:
        """`cpu_ms` is what the node spends on each frame that it gets."""
        sent_ms = self.requests_a_second * (self.sending_ms + _HTTP_MS + cpu_ms)
        return 1000 / (self.fps * self.every_frame_ms + sent_ms)


def rhythm_of(
    stretch: Stretch,
    chosen: Option,
    options: Sequence[Option],
    classes: Sequence[str],
    least: float,
) -> Rhythm:
    """Let the watcher's own code decide on each frame. `least` is the survey's `min_score`."""
    quick = [option for option in options if option.cpu_ms < _SLOWEST_MS] or options[:1]
    option = chosen if chosen in quick else max(quick, key=lambda each: each.accuracy or 0)
    source, frames = stretch.source, stretch.frames
    scene = Scene(source.layout, least if least < FOLLOWED_SCORE else max(least, WATCH_MIN_SCORE))
    wanted = Wanted(min(least, FOLLOWED_SCORE), frozenset(classes) or None)
    seen = inferred = 0
    own_seconds, end = 0.0, time.monotonic() + _MOST_SECONDS
    with option.model.engine() as engine:
        for frame in frames:
            began = time.thread_time()
            if scene.needs_inference(frame.thumbnail, frame.size, frame.time_s):
                before = time.thread_time()
                found = engine.predict(frame.image, wanted, option.tiles > 0)
                began += time.thread_time() - before
                sent = found.image.width, found.image.height
                boxes = [
                    in_frame(d, sent, source.layout.crop, frame.size) for d in found.detections
                ]
                scene.inferred(boxes, frame.size, frame.time_s)
                inferred += 1
            else:
                scene.skipped(frame.time_s)
            own_seconds += time.thread_time() - began
            seen += 1
            if time.monotonic() > end:
                break
    seconds = frames[seen - 1].time_s - frames[0].time_s
    # A video may have fewer frames a second than were asked for.
    fps = (seen - 1) / seconds if seconds else source.fps
    every_frame_ms = stretch.reading_ms + 1000 * own_seconds / seen
    return Rhythm(fps, inferred / seen, every_frame_ms, stretch.encoding_ms, seconds)
