"""Opening a source with PyAV, and reading a recording frame by frame.

PyAV's exceptions quote the URL, so only their `strerror` is ever passed on.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from time import monotonic

import av
from av.container import InputContainer
from av.stream import Disposition

from infida.cameras.frames import Frame
from infida.cameras.sources import Source
from infida_base.errors import InputError
from infida_base.progress import note

STALL_SECONDS = 5.0
_OPEN_SECONDS = 15.0
# By default FFmpeg studies a stream for five seconds before it gives the first frame.
_NETWORK_OPTIONS = {"rtsp_transport": "tcp", "analyzeduration": "1000000", "fpsprobesize": "0"}
# FFmpeg can render a text file as a video.
_TEXT_CODECS = ("ansi", "bintext", "xbin", "idf")
_LIVE_FORMATS = ("rtsp", "sdp", "mpjpeg")
_USUAL_FPS = 25


class SourceLost(Exception):
    """A stream cannot be read at present."""


class NoVideo(InputError):
    pass


@dataclass(frozen=True)
class Video:
    container: InputContainer
    stream: av.VideoStream
    live: bool

    @property
    def seconds(self) -> float | None:
        duration = self.container.duration
        return duration / av.time_base if duration and not self.live else None


def is_picture(container: InputContainer) -> bool:
    return container.format.name == "image2" or container.format.name.endswith("_pipe")


def open_video(source: Source) -> Video:
    """Raises InputError, or SourceLost if another attempt may succeed."""
    try:
        if source.is_file:
            # The prefix keeps a colon in the name from being read as a protocol.
            container = av.open(f"file:{source.address}", metadata_errors="ignore")
        else:
            container = av.open(
                source.address,
                format="v4l2" if source.is_device else None,
                options={} if source.is_device else dict(_NETWORK_OPTIONS),
                timeout=(_OPEN_SECONDS, STALL_SECONDS),
                metadata_errors="ignore",
            )
    except av.FFmpegError as error:
        raise _explained(source, error) from None
    for stream in container.streams.video:
        codec = stream.codec_context
        is_cover = stream.disposition & Disposition.attached_pic
        if codec is not None and codec.name not in _TEXT_CODECS and not is_cover:
            # A recording on a web server has a known length.
            endless = container.format.name in _LIVE_FORMATS or not container.duration
            live = not source.is_file and (endless or is_picture(container))
            return Video(container, stream, live)
    container.close()
    raise NoVideo("it holds no video that can be decoded")


def _explained(source: Source, error: av.FFmpegError) -> Exception:
    if isinstance(error, av.error.ProtocolNotFoundError):
        return InputError("this kind of URL cannot be read; use rtsp, http or https")
    if isinstance(error, PermissionError):
        return InputError(
            "no permission to read it" + "; join the group 'video'" * source.is_device
        )
    on_the_web = source.address.startswith("http")
    if source.is_file or (on_the_web and isinstance(error, av.error.InvalidDataError)):
        return NoVideo("it is not a video, or it is damaged or cut off")
    return SourceLost(reason_of(error))


def reason_of(error: av.FFmpegError) -> str:
    if isinstance(error, av.error.ExitError):
        return "it sends nothing"
    if isinstance(error, av.error.HTTPUnauthorizedError):
        return "it refuses the user name or the password"
    return str(error.strerror)


def recorded_frames(source: Source, video: Video) -> Iterator[Frame]:
    """In order, the frames that are nearest to the source's rate."""
    usual_gap = 1 / float(video.stream.guessed_rate or _USUAL_FPS)
    time_s, due, last_stamp, number = 0.0, 0.0, None, -1
    for number, picture in enumerate(_pictures(source, video)):
        # Some files have no time stamps, and joined ones start theirs again.
        stamp = picture.time
        gap = stamp - last_stamp if stamp is not None and last_stamp is not None else 0.0
        gap, last_stamp = gap if gap > 0 else usual_gap, stamp
        time_s += gap if number else 0
        early = min(gap, 1 / source.fps) / 4
        if time_s >= due - early:
            due = (math.floor((time_s + early) * source.fps + 1e-6) + 1) / source.fps
            yield Frame(picture, number, time_s, monotonic(), live=False)
    if number < 0:
        raise NoVideo("none of its frames can be decoded")


def _pictures(source: Source, video: Video) -> Iterator[av.VideoFrame]:
    video.stream.thread_type = "AUTO"
    packets = damaged = 0
    with contextlib.closing(video.container):
        try:
            for packet in video.container.demux(video.stream):
                packets += bool(packet.size)
                try:
                    yield from video.stream.decode(packet)
                except av.FFmpegError:
                    damaged += 1
        except av.FFmpegError as error:
            if not source.is_file:
                raise SourceLost(reason_of(error)) from None
            raise InputError(f"it is damaged after {packets} frames: {error.strerror}") from None
        if missing := damaged + max(0, video.stream.frames - packets):
            note(f"warning: {source.name}: {missing} frames are damaged or missing")
