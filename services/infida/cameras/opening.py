"""Opening a source with PyAV, and telling a live one from a recording.

PyAV's exceptions quote the URL, so only their `strerror` is ever passed on.
"""

from dataclasses import dataclass
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition

from infida.cameras.sources import Source
from infida_base.errors import InputError

STALL_SECONDS = 5.0
_OPEN_SECONDS = 15.0
# By default FFmpeg studies a stream for five seconds before it gives the first frame.
# It also starts live HLS three segments before the newest.
_NETWORK_OPTIONS = {
    "rtsp_transport": "tcp",
    "analyzeduration": "1000000",
    "fpsprobesize": "0",
    "live_start_index": "-1",
}
# Before version 19, PyAV refuses a file whose title is not UTF-8, unless it is told not to.
_ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
)
# FFmpeg can render a text file as a video.
_TEXT_CODECS = ("ansi", "bintext", "xbin", "idf")
_LIVE_FORMATS = ("rtsp", "sdp", "mpjpeg")
SEGMENTED_FORMATS = ("hls", "dash")
# Some servers give a live stream the largest length that a client may take.
_ENDLESS_BYTES = 2**31 - 1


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
            container = av.open(f"file:{source.address}", **_ANY_TAGS)
        else:
            container = av.open(
                source.address,
                format="v4l2" if source.is_device else None,
                options={} if source.is_device else dict(_NETWORK_OPTIONS),
                timeout=(_OPEN_SECONDS, STALL_SECONDS),
                **_ANY_TAGS,
            )
    except av.FFmpegError as error:
        raise _explained(source, error) from None
    for stream in container.streams.video:
        codec = stream.codec_context
        is_cover = stream.disposition & Disposition.attached_pic
        if codec is not None and codec.name not in _TEXT_CODECS and not is_cover:
            return Video(container, stream, not source.is_file and _is_live(container))
    container.close()
    raise NoVideo("it holds no video that can be decoded")


def _is_live(container: InputContainer) -> bool:
    """A recording on a web server has a known length, in seconds or in bytes."""
    if container.format.name in _LIVE_FORMATS or is_picture(container):
        return True
    has_size = (
        container.format.name not in SEGMENTED_FORMATS
        and 0 < (container.size or 0) < _ENDLESS_BYTES
    )
    return not container.duration and not has_size


def _explained(source: Source, error: av.FFmpegError) -> Exception:
    if isinstance(error, av.error.ProtocolNotFoundError):
        return InputError("this kind of URL cannot be read; use rtsp, http or https")
    if isinstance(error, PermissionError):
        return InputError(
            "no permission to read it" + "; join the group 'video'" * source.is_device
        )
    if source.is_on_the_web and isinstance(error, av.error.InvalidDataError):
        return NoVideo("it sends a web page or something else that is not a video")
    if source.is_file:
        return NoVideo("it is not a video, or it is damaged or cut off")
    return SourceLost(reason_of(error))


def reason_of(error: av.FFmpegError) -> str:
    if isinstance(error, av.error.ExitError):
        return "it sends nothing"
    if isinstance(error, av.error.HTTPUnauthorizedError):
        return "it refuses the user name or the password"
    return str(error.strerror)
