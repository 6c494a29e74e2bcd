"""`--draw`: writing the picked frames, with their boxes, as a video."""

import contextlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import OutputContainer
from PIL import Image

from infida.cameras.outputs.drawing import draw_layout
from infida.cameras.reports import Output, Report
from infida.cameras.video.frames import Scaler
from infida_base.errors import InputError
from infida_models.vision.drawing import draw_on

_CODECS = {".mp4": "libx264", ".mkv": "libx264", ".mov": "libx264", ".avi": "mpeg4"}
SUFFIXES = (*_CODECS,)
_MILLISECONDS = Fraction(1, 1000)
# A fragmented file can be played while it grows, and after a crash.
_LIVE_OPTIONS = {
    "movflags": "frag_keyframe+empty_moov",
    "frag_duration": "2000000",
    "cluster_time_limit": "2000",
    "flush_packets": "1",
}


class Recording(Output):
    def __init__(self, path: Path, fps: float) -> None:
        self._path = path
        self._fps = fps
        self._scaler = Scaler()
        self._file: tuple[OutputContainer, av.VideoStream] | None = None
        self._began_s = 0.0
        self._last_pts = -1
        self._has_failed = False

    def report(self, report: Report) -> None:
        # Opening the file again would delete what it has.
        if self._has_failed:
            return
        frame = report.frame
        container, stream = self._file or self._open(report)
        size = stream.codec_context.width, stream.codec_context.height
        image = Image.fromarray(self._scaler.upright(frame, size))
        factors = size[0] / frame.size[0], size[1] / frame.size[1]
        draw_layout(image, report.layout, report.counts)
        draw_on(image, [found.scaled(*factors) for found in report.result.detections])
        picture = av.VideoFrame.from_ndarray(np.asarray(image, np.uint8))
        self._last_pts = max(round((frame.time_s - self._began_s) * 1000), self._last_pts + 1)
        picture.pts, picture.time_base = self._last_pts, _MILLISECONDS
        with self._writing(container):
            container.mux(stream.encode(picture))

    def close(self) -> None:
        if self._file is not None:
            container, stream = self._file
            with self._writing(container):
                container.mux(stream.encode(None))
                container.close()

    @contextlib.contextmanager
    def _writing(self, container: OutputContainer) -> Iterator[None]:
        try:
            yield
        except (av.FFmpegError, OSError) as error:
            # FFmpeg crashes if it is given more data after a failed write.
            self._file, self._has_failed = None, True
            with contextlib.suppress(av.FFmpegError, OSError):
                container.close()
            raise InputError(f"cannot write {self._path}: {error.strerror}") from error

    def _open(self, report: Report) -> tuple[OutputContainer, av.VideoStream]:
        options = dict(_LIVE_OPTIONS) if report.frame.live else {}
        container = av.open(f"file:{self._path}", "w", options=options)
        rate = Fraction(self._fps).limit_denominator(100)
        stream = container.add_stream(_CODECS[self._path.suffix.lower()], rate)
        assert isinstance(stream, av.VideoStream)
        # These codecs need an even width and height. If a stream changes its size, its frames are
        # scaled to its first size.
        encoder = stream.codec_context
        encoder.width, encoder.height = (side + side % 2 for side in report.frame.shown_size)
        encoder.time_base = _MILLISECONDS
        # By default the encoder holds back some seconds of frames, which a crash would lose.
        tuning = {"tune": "zerolatency"} if report.frame.live else {}
        encoder.options = {"preset": "veryfast", "g": "50", "qmax": "30", **tuning}
        self._file = (container, stream)
        self._began_s = report.frame.time_s
        return self._file
