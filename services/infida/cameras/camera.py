"""Watching one source: read a frame, skip or infer it, follow its objects, and report."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from time import monotonic
from typing import TypeVar

from infida.cameras.changes import Changes, thumbnail_size
from infida.cameras.detector import Detector, is_final
from infida.cameras.frames import Frame, Scaler
from infida.cameras.live import live_frames
from infida.cameras.opening import NoVideo, SourceLost, is_picture, open_video
from infida.cameras.recorded import recorded_frames
from infida.cameras.reports import Output, Report
from infida.cameras.sources import Source
from infida.cameras.tracking import FOLLOWED_SCORE, Event, Tracker
from infida.client import InfidaError, Result
from infida_base.backoff import Backoff
from infida_base.errors import InputError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Settings:
    url: str
    min_score: float
    every_frame: bool


class Camera:
    def __init__(
        self, source: Source, settings: Settings, outputs: Sequence[Output], stop: threading.Event
    ) -> None:
        self._source, self._settings, self._outputs, self._stop = source, settings, outputs, stop
        least_score = min(settings.min_score, FOLLOWED_SCORE)
        self._detector = Detector(settings.url, source.task, least_score)
        self._changes, self._tracker = Changes(), Tracker(settings.min_score)
        self._thumbnails = Scaler("gray", "AREA")
        self._source_backoff, self._node_backoff = Backoff(10, 0.5), Backoff(5, 0.1)
        self._result: Result | None = None
        self._size, self._next_number, self._began = (0, 0), 0, monotonic()

    def run(self) -> None:
        """Until a recording ends, or `stop` is set. Raises InputError if it cannot go on."""
        with contextlib.closing(self._detector):
            while not self._stop.is_set():
                try:
                    for frame in self._frames():
                        self._source_backoff.succeeded(None)
                        self._next_number = frame.number + 1
                        self._process(frame)
                        if self._stop.is_set():
                            break
                    return
                except (SourceLost, NoVideo) as error:
                    # A camera that is restarting may answer with a web page.
                    may_recover = self._next_number or self._source.may_be_a_web_camera
                    if isinstance(error, NoVideo) and not may_recover:
                        raise
                    self._pause(self._source_backoff, f"cannot read it: {error}")

    def _frames(self) -> Iterator[Frame]:
        source = self._source
        while (task := self._from_node(self._detector.task, retry=True)) is not None:
            opened, video = monotonic(), open_video(source)
            for output in self._outputs:
                output.opened(task, video.seconds)
            if not video.live:
                # A recording on a web server starts again after a broken connection.
                done = self._next_number
                yield from (each for each in recorded_frames(source, video) if each.number >= done)
            elif is_picture(video.container):
                # A snapshot URL gives one picture each time it is asked.
                for frame in recorded_frames(source, video):
                    time_s = frame.received - self._began
                    yield replace(frame, number=self._next_number, time_s=time_s, live=True)
                if not self._stop.wait(opened + 1 / source.fps - monotonic()):
                    continue
            else:
                yield from live_frames(
                    video, source.fps, self._began, self._next_number, self._stop
                )
            return

    def _process(self, frame: Frame) -> None:
        events, inferred = list[Event](), self._needs_inference(frame)
        if inferred:
            # A live frame is not sent again, since a newer one is waiting by then.
            result = self._from_node(lambda: self._detector.detect(frame), retry=not frame.live)
            if result is None:
                return
            events = self._remember(frame, result)
        assert self._result is not None
        latency_ms = (monotonic() - frame.received) * 1000
        counts = self._tracker.counts
        report = Report(
            self._source.name, frame, inferred, self._result, events, counts, latency_ms
        )
        for output in self._outputs:
            output.report(report)

    def _needs_inference(self, frame: Frame) -> bool:
        if self._settings.every_frame:
            return True
        thumbnail = self._thumbnails.upright(frame, thumbnail_size(frame.size))
        changed = self._changes.matter(thumbnail, frame.time_s)
        return changed or self._tracker.is_unsure or frame.size != self._size

    def _remember(self, frame: Frame, result: Result) -> list[Event]:
        width, height = frame.size
        if self._result is not None and frame.size != self._size:
            self._tracker.rescale(width / self._size[0], height / self._size[1])
        if not self._settings.every_frame:
            boxes = (found.box for found in result.detections)
            shares = [(a / width, b / height, c / width, d / height) for a, b, c, d in boxes]
            self._changes.inferred(frame.time_s, shares)
        shown = [found for found in result.detections if found.score >= self._settings.min_score]
        self._result, self._size = replace(result, detections=shown), frame.size
        return self._tracker.update(result.detections, frame.time_s)

    def _from_node(self, ask: Callable[[], Value], retry: bool) -> Value | None:
        """None if it failed and `retry` is not set, or if watching has stopped."""
        while not self._stop.is_set():
            try:
                answer = ask()
            except InfidaError as error:
                if is_final(error):
                    raise InputError(f"the node refuses: {error}") from error
                self._pause(self._node_backoff, str(error).removesuffix("; try again in a second"))
                if not retry:
                    break
            else:
                self._node_backoff.succeeded(None)
                return answer
        return None

    def _pause(self, backoff: Backoff, problem: str) -> None:
        for output in self._outputs:
            output.failing(problem)
        self._stop.wait(backoff.failed(None, monotonic()))
