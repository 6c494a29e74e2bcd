"""Watching one source: read a frame, skip or infer it, follow its objects, and report."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from time import monotonic
from typing import TypeVar

from infida.cameras.controls import Controls
from infida.cameras.detector import Detector, Task, is_final
from infida.cameras.outputs.snapshots import SnapshotFolder, Snapshots
from infida.cameras.reports import Output, Report, ReportedEvent
from infida.cameras.scene.changes import thumbnail_size
from infida.cameras.scene.events import Event
from infida.cameras.scene.scene import Scene
from infida.cameras.scene.tracking import FOLLOWED_SCORE
from infida.cameras.source import Source
from infida.cameras.video.errors import SourceLost
from infida.cameras.video.frames import Frame, Scaler
from infida.cameras.video.reading import Reader
from infida.client import InfidaError, Result
from infida_base.backoff import Backoff
from infida_base.errors import InputError

Value = TypeVar("Value")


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

    def run(self) -> None:
        """Watch until a recording ends or the camera is stopped.

        Raise InputError if watching cannot continue.
        """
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
        if orders.is_removed:
            self._clear()

    def _change_to(self, source: Source) -> None:
        if (source.address, source.task) != (self._source.address, self._source.task):
            self._clear()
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
                            self._process(frame, detector)
                    return
                except SourceLost as error:
                    self._pause(self._source_backoff, f"cannot read it: {error}")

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
        self._last = frame, result
        self._report(frame, inferred, result, events)

    def _clear(self) -> None:
        """Make every object leave, and report those events with the last frame."""
        events = self._scene.clear()
        if events and self._last is not None:
            self._report(replace(self._last[0], received=monotonic()), False, self._last[1], events)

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
        self._controls.interrupted.wait(backoff.failed(None, monotonic()))
