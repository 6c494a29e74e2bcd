"""Reading a source's frames. Their numbers and times continue when it is opened again."""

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
        self._source = source
        self._opener = Opener(source)
        self._next_number = 0
        self._began = monotonic()
        self._was_live = False

    def change_to(self, source: Source) -> None:
        if source.address != self._source.address and not self._was_live:
            self._next_number = 0
        self._source = source
        self._opener = Opener(source)

    def frames(
        self, stop: threading.Event, opened: Callable[[float | None], None] = lambda seconds: None
    ) -> Generator[Frame, None, None]:
        """Open the source and yield its frames, until a recording ends or `stop` is set.

        `opened` is called with a recording's length in seconds, or with None. Raise SourceLost if
        another call may succeed, and InputError for any other failure.
        """
        source = self._source
        try:
            while not stop.is_set():
                asked = monotonic()
                video = self._opener.open()
                opened(video.seconds if isinstance(video, Recording) else None)
                for frame in self._frames_of(video, stop):
                    self._next_number = frame.number + 1
                    self._was_live = frame.live
                    yield replace(frame, aspect_ratio=source.aspect_ratio, rotate=source.rotate)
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
                number = self._next_number
                time_s = frame.received - self._began
                yield replace(frame, number=number, time_s=time_s, live=True, is_last=False)
        else:
            # A recording on a web server starts again after a broken connection.
            done = 0 if self._was_live else self._next_number
            yield from (each for each in recorded_frames(source, video) if each.number >= done)
