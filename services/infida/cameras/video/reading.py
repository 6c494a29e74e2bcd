"""A source's frames, with numbers and times that go on after it is opened again."""

import threading
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from time import monotonic

from infida.cameras.source import Source
from infida.cameras.video.errors import NoVideo, SourceLost
from infida.cameras.video.frames import Frame
from infida.cameras.video.live import live_frames
from infida.cameras.video.opening import Opener, Recording, Stream
from infida.cameras.video.recorded import recorded_frames


class Reader:
    def __init__(self, source: Source) -> None:
        self._source, self._opener = source, Opener(source)
        self._next_number, self._began, self._was_live = 0, monotonic(), False

    def change_to(self, source: Source) -> None:
        if source.address != self._source.address and not self._was_live:
            self._next_number = 0
        self._source, self._opener = source, Opener(source)

    def frames(
        self, stop: threading.Event, opened: Callable[[float | None], None] = lambda seconds: None
    ) -> Generator[Frame, None, None]:
        """Opens the source, and tells `opened` a recording's length. Ends with it, or on `stop`.

        Raises InputError, or SourceLost if another call may succeed.
        """
        source = self._source
        try:
            while not stop.is_set():
                asked, video = monotonic(), self._opener.open()
                opened(video.seconds if isinstance(video, Recording) else None)
                for frame in self._frames_of(video, stop):
                    self._next_number, self._was_live = frame.number + 1, frame.live
                    yield replace(frame, aspect_ratio=source.aspect_ratio)
                    if stop.is_set():
                        return
                if isinstance(video, Stream) or not video.is_snapshot:
                    return
                stop.wait(asked + 1 / source.fps - monotonic())
        except NoVideo as error:
            # A camera that is restarting may answer with a web page.
            if self._next_number or source.may_be_a_web_camera:
                raise SourceLost(str(error)) from None
            raise

    def _frames_of(self, video: Recording | Stream, stop: threading.Event) -> Iterator[Frame]:
        source = self._source
        if isinstance(video, Stream):
            yield from live_frames(video, source.fps, self._began, self._next_number, stop)
        elif video.is_snapshot:
            for frame in recorded_frames(source, video):
                number, time_s = self._next_number, frame.received - self._began
                yield replace(frame, number=number, time_s=time_s, live=True, is_last=False)
        else:
            # A recording on a web server starts again after a broken connection.
            done = 0 if self._was_live else self._next_number
            yield from (each for each in recorded_frames(source, video) if each.number >= done)
