"""Watching one source: read a frame, skip or infer it, follow its objects, and report."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from time import monotonic
from typing import TypeVar

from infida.cameras.controls import Controls
from infida.cameras.delivery.marks import Mark
from infida.cameras.detector import Detector, Task, is_final
from infida.cameras.outputs.snapshots import SnapshotFolder, Snapshots
from infida.cameras.reports import News, Output, Report, ReportedEvent
from infida.cameras.scene.changes import thumbnail_size
from infida.cameras.scene.events import Event
from infida.cameras.scene.scene import Scene
from infida.cameras.scene.tracking import FOLLOWED_SCORE
from infida.cameras.source import Source
from infida.cameras.video.errors import LoginRefused, SourceLost
from infida.cameras.video.frames import Frame, Scaler
from infida.cameras.video.freezing import Freezing
from infida.cameras.video.reading import Reader
from infida.client import InfidaError, Result
from infida_base.backoff import Backoff
from infida_base.errors import InputError

Value = TypeVar("Value")

# One refused frame does not make a camera lost, but this long without a frame does.
_LOST_SECONDS = 5.0
# After a shorter break, a parked car keeps its id and does not appear again.
_FORGOTTEN_SECONDS = 20.0
# Cameras lock an account after a few wrong tries, often for half an hour. The first pause is
# shorter, because a camera that is starting may refuse the right password.
_LOGIN_PAUSES_MINUTES = (1, 30)


@dataclass(frozen=True)
class Settings:
    url: str
    min_score: float
    every_frame: bool
    tiles: bool | None = None
    """This applies to the sources that do not say. If it is None too, the task decides."""


class Camera:
    def __init__(
        self,
        controls: Controls,
        settings: Settings,
        outputs: Sequence[Output],
        snapshots: SnapshotFolder | None,
        lost_mark: Mark | None = None,
    ) -> None:
        source = self._source = controls.orders.source
        self._controls = controls
        self._settings = settings
        self._outputs = outputs
        self._reader = Reader(source)
        self._thumbnails = Scaler("gray", "AREA")
        self._scene = Scene(source.layout, settings.min_score)
        self._snapshots = Snapshots(snapshots, source.name) if snapshots else None
        self._source_backoff = Backoff(10, 0.5)
        self._node_backoff = Backoff(5, 0.1)
        self._last: tuple[Frame, Result] | None = None
        self._freezing = Freezing()
        self._refused_logins = 0
        self._worked_at = monotonic()
        self._lost_mark = lost_mark
        self._blindness = lost_mark and lost_mark.text
        """This is the type of the last news, unless that said that the camera is back."""

    def run(self) -> None:
        """Watch until a recording ends or the camera is stopped.

        Raise InputError if watching cannot continue.
        """
        try:
            self._follow_orders()
        except InputError as error:
            self._end_stays()
            self._tell(News("camera_lost", self._source.name, str(error)))
            raise
        self._end_stays()

    def _follow_orders(self) -> None:
        interrupted = self._controls.interrupted
        while not (orders := self._controls.take()).is_stopped:
            self._change_to(orders.source)
            if orders.is_on:
                self._watch()
                if not interrupted.is_set():
                    return
            else:
                self._clear()
                for output in self._outputs:
                    output.switched_off()
                interrupted.wait()
                self._worked_at = monotonic()
        if orders.is_removed:
            self._clear()

    def _change_to(self, source: Source) -> None:
        views = [(each.address, each.task, each.rotate) for each in (self._source, source)]
        if views[0] != views[1]:
            self._clear()
            self._refused_logins = 0
        if source != self._source:
            self._reader.change_to(source)
        self._source = source

    def _watch(self) -> None:
        """Process frames until a recording ends or the orders change."""
        least_score = min(self._settings.min_score, FOLLOWED_SCORE)
        detector = Detector(self._settings.url, self._source.name, self._source.task, least_score)
        with contextlib.closing(detector):
            while (task := self._from_node(detector.task, retry=True)) is not None:
                opened = partial(self._opened, task)
                frames = self._reader.frames(self._controls.interrupted, opened)
                try:
                    with contextlib.closing(frames):
                        for frame in frames:
                            self._source_backoff.succeeded(None)
                            self._refused_logins = 0
                            if not self._is_frozen(frame):
                                self._process(frame, detector)
                    return
                except LoginRefused as error:
                    minutes = _LOGIN_PAUSES_MINUTES[self._refused_logins > 0]
                    self._refused_logins += 1
                    pause = f"pausing for {minutes} min, so that it does not lock the account"
                    self._pause(60 * minutes, f"cannot read it: {error}; {pause}")
                except SourceLost as error:
                    seconds = self._source_backoff.failed(None, monotonic())
                    self._pause(seconds, f"cannot read it: {error}")

    def _is_frozen(self, frame: Frame) -> bool:
        seconds = self._source.frozen_seconds
        if is_frozen := self._freezing.is_frozen(frame, seconds):
            problem = f"it has sent the very same picture for over {seconds:g} s"
            for output in self._outputs:
                output.failing(problem)
            self._end_stays(self._freezing.same_since_s)
            self._clear()
            self._tell(News("camera_frozen", self._source.name, problem))
        return is_frozen

    def _opened(self, task: Task, seconds: float | None) -> None:
        for output in self._outputs:
            output.opened(task, seconds)

    def _process(self, frame: Frame, detector: Detector) -> None:
        scene = self._scene
        source = self._controls.orders.source
        layout = source.layout
        size = thumbnail_size(frame.shown_size_of(layout.crop))
        thumbnail = self._thumbnails.upright(frame, size, layout.crop)
        scene.rearrange(layout)
        changed = scene.needs_inference(thumbnail, frame.size, frame.time_s)
        inferred = changed or self._settings.every_frame or self._last is None
        if inferred:
            # A live frame is not sent again, since a newer one is waiting by then.
            tiles = self._settings.tiles if source.tiles is None else source.tiles
            ask = partial(detector.detect, frame, layout.crop, tiles)
            if (result := self._from_node(ask, retry=not frame.live)) is None:
                return
            events = scene.inferred(result.detections, frame.size, frame.time_s)
        else:
            assert self._last is not None
            result = self._last[1]
            events = scene.skipped(frame.time_s)
        if frame.is_last:
            events += scene.objects.settle()
        self._last, self._worked_at = (frame, result), monotonic()
        if self._blindness:
            self._tell(News("camera_back", source.name))
        self._report(frame, inferred, result, events)

    def _clear(self) -> None:
        self._report_with_last_frame(self._scene.clear())

    def _end_stays(self, until_s: float = math.inf) -> None:
        self._report_with_last_frame(self._scene.pause(until_s))

    def _report_with_last_frame(self, events: list[Event]) -> None:
        if events and self._last is not None:
            self._report(replace(self._last[0], received=monotonic()), False, self._last[1], events)

    def _tell(self, news: News) -> None:
        if news.event_type == self._blindness:
            return
        for output in self._outputs:
            output.news(news)
        self._blindness = None if news.event_type == "camera_back" else news.event_type
        if self._lost_mark:
            self._lost_mark.set(self._blindness)

    def _report(self, frame: Frame, inferred: bool, result: Result, events: list[Event]) -> None:
        scene = self._scene
        seconds = monotonic() - frame.received
        time = datetime.now(UTC)
        if frame.live:
            # A live frame's events get the time at which the frame was received.
            time -= timedelta(seconds=seconds)
        reported = [ReportedEvent(event, time) for event in events]
        if self._snapshots:
            reported = self._snapshots.add_to(reported, frame, scene.objects, inferred)
        report = Report(
            self._source.name,
            frame,
            scene.objects.layout,
            inferred,
            replace(result, detections=scene.detections),
            reported,
            scene.objects.counts,
            seconds * 1000,
            scene.objects.owed(),
        )
        for output in self._outputs:
            output.report(report)

    def _from_node(self, ask: Callable[[], Value], retry: bool) -> Value | None:
        """Call `ask` and return the node's answer.

        Return None if the call failed and `retry` is not set, or if the orders have changed.
        """
        while not self._controls.interrupted.is_set():
            try:
                answer = ask()
            except InfidaError as error:
                if is_final(error):
                    raise InputError(f"the node refuses: {error}") from error
                seconds = self._node_backoff.failed(None, monotonic())
                self._pause(seconds, str(error).removesuffix("; try again in a second"))
                if not retry:
                    break
            else:
                self._node_backoff.succeeded(None)
                return answer
        return None

    def _pause(self, seconds: float, problem: str) -> None:
        for output in self._outputs:
            output.failing(problem)
        interrupted, ends = self._controls.interrupted, monotonic() + seconds

        def has_been_blind_for(seconds: float) -> bool:
            moment = self._worked_at + 1 / self._source.fps + seconds
            return moment <= ends and not interrupted.wait(moment - monotonic())

        # A recording goes on where it stopped, so its objects stay.
        is_live = self._last is not None and self._last[0].live
        if has_been_blind_for(_LOST_SECONDS):
            if is_live:
                self._end_stays()
            self._tell(News("camera_lost", self._source.name, problem))
        if is_live and has_been_blind_for(_FORGOTTEN_SECONDS):
            self._clear()
        interrupted.wait(ends - monotonic())
