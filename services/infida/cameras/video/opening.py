"""Opening a source, and telling a recording from a stream and from a single picture."""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

import av
import httpx
from av.container import InputContainer
from av.stream import Discard

from infida.cameras.source import Source
from infida.cameras.video.certificates import same_trust, tls_options
from infida.cameras.video.errors import LoginRefused, NoVideo, explained
from infida.cameras.video.logins import why_refused
from infida.cameras.video.web import (
    OPEN_SECONDS,
    STALL_SECONDS,
    Download,
    jpegs_in,
    text_before_jpeg,
)
from infida_base.http.settings import proxy_for
from infida_models.vision.video import ANY_TAGS, believable_ratio, shows_video

# By default FFmpeg studies a stream for five seconds before it gives the first frame.
_STREAM_OPTIONS = {"analyzeduration": "1000000", "fpsprobesize": "0"}
# By default FFmpeg starts three segments before the newest, and soon gives up on a late one.
_PLAYLIST_OPTIONS = {"live_start_index": "-1", "max_reload": "1000", "http_multiple": "0"}
# A playlist sends nothing between two segments. It counts as lost after this many segments' time.
_MOST_LATE_SEGMENTS = 3
_USUAL_SEGMENT_SECONDS = 10
_LIVE_FORMATS = ("rtsp", "sdp", "mpjpeg")
_SEGMENTED_FORMATS = ("hls", "dash")
# Some servers give a live stream the largest length that a client can accept.
_ENDLESS_BYTES = 2**31 - 1


@dataclass(frozen=True)
class Recording:
    """A video that has an end, and is read frame by frame.

    A camera's snapshot is a recording of a single frame.
    """

    container: InputContainer
    stream: av.VideoStream
    pixel_ratio: Callable[[], float]
    is_snapshot: bool

    @property
    def seconds(self) -> float | None:
        duration = self.container.duration
        return duration / av.time_base if duration and not self.is_snapshot else None


@dataclass(frozen=True)
class Stream:
    packets: "Iterator[av.Packet[Any] | None]"
    """The video packets, with None for each other packet. Iterating may raise FFmpegError."""
    decoder: av.VideoCodecContext
    pixel_ratio: Callable[[], float]
    close: Callable[[], None]
    stall_seconds: float = STALL_SECONDS
    in_segments: bool = False


class Opener:
    """Opens one source. Keep it while the source works, because it remembers what it learns."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._skips_the_look = False
        """Whether a web address is opened directly, without a first check of what it sends."""
        self._tls: dict[str, str] | None = None

    def open(self) -> Recording | Stream:
        """Open the source.

        Raise SourceLost if another attempt may succeed, and InputError for any other failure.
        """
        source = self._source
        skipped = self._skips_the_look
        try:
            if source.is_file:
                # The prefix keeps a colon in the name from being read as a protocol.
                return self._video(av.open(f"file:{source.address}", **ANY_TAGS))
            if source.is_device:
                return self._open(source.address, {}, format="v4l2")
            tls = self._tls = self._tls or tls_options(source)
            if source.is_on_the_web and not skipped:
                return self._open_on_the_web(tls)
            transport = source.transport
            rtsp = {"rtsp_transport": transport} if transport else {"rtsp_flags": "prefer_tcp"}
            return self._open(source.address, _STREAM_OPTIONS | tls | rtsp)
        except av.FFmpegError as error:
            used_tls, self._tls = self._tls, None
            if skipped or isinstance(error, av.error.InvalidDataError):
                self._skips_the_look = False
            if isinstance(error, av.error.HTTPUnauthorizedError):
                raise LoginRefused(why_refused(source.address, used_tls or {})) from None
            raise explained(source, error) from None

    def _open_on_the_web(self, tls: dict[str, str]) -> Recording | Stream:
        with contextlib.ExitStack() as stack:
            download = stack.enter_context(contextlib.closing(Download(self._source.address, tls)))
            head = download.head()
            text = text_before_jpeg(head)
            if text is not None and (text.strip() or not 0 < download.size < _ENDLESS_BYTES):
                jpegs = jpegs_in(iter(partial(download.read, 1 << 20), b""))
                # Only a second picture tells a bare stream from a snapshot of unknown length.
                enough = 1 if text.strip() else 2
                first = list(islice(jpegs, enough))
                if len(first) == enough:
                    return _jpeg_stream(chain(first, jpegs), stack.pop_all().close)
        if head.lstrip(b"\xef\xbb\xbf").startswith(b"#EXTM3U"):
            return self._open_playlist(head, tls)
        # A camera that serves one client at a time may refuse this second connection.
        self._skips_the_look = True
        return self._open(self._source.address, _STREAM_OPTIONS | tls)

    def _open_playlist(self, head: bytes, tls: dict[str, str]) -> Recording | Stream:
        stated = re.search(rb"TARGETDURATION:\s*(\d{1,4})", head)
        segment_seconds = int(stated[1]) if stated else _USUAL_SEGMENT_SECONDS
        stall_seconds = STALL_SECONDS + _MOST_LATE_SEGMENTS * segment_seconds
        url = self._source.address
        options = _STREAM_OPTIONS | _PLAYLIST_OPTIONS
        if not url.startswith("https"):
            return self._open(url, options, stall_seconds)

        # FFmpeg would open the segments without the TLS options.
        def open_part(url: str, _flags: int, options: dict[str, str]) -> Download:
            return Download(url, options | tls, stall_seconds)

        options["http_persistent"] = "0"
        url = _redirected(url, tls)
        return self._open(url, options, stall_seconds, io_open=open_part)

    def _open(
        self, url: str, options: dict[str, str], stall_seconds: float = STALL_SECONDS, **more: Any
    ) -> Recording | Stream:
        timeout = max(OPEN_SECONDS, stall_seconds), stall_seconds
        container = av.open(url, "r", options=options, timeout=timeout, **more, **ANY_TAGS)
        return self._video(container, stall_seconds)

    def _video(
        self, container: InputContainer, stall_seconds: float = STALL_SECONDS
    ) -> Recording | Stream:
        if (stream := next(filter(shows_video, container.streams.video), None)) is None:
            container.close()
            raise NoVideo("it holds no video that can be decoded")
        kind = container.format.name
        pixel_ratio = _pixel_ratio_of(stream)
        in_segments = kind in _SEGMENTED_FORMATS
        if in_segments:
            # Otherwise every rendition is downloaded.
            for other in container.streams:
                if other is not stream:
                    other.discard = Discard.all
        is_file = self._source.is_file
        is_snapshot = not is_file and (kind == "image2" or kind.endswith("_pipe"))
        if is_file or is_snapshot or _has_a_length(container):
            return Recording(container, stream, pixel_ratio, is_snapshot)
        packets = (packet if packet.stream is stream else None for packet in container.demux())
        decoder = stream.codec_context
        return Stream(packets, decoder, pixel_ratio, container.close, stall_seconds, in_segments)


def _jpeg_stream(jpegs: Iterator[bytes], close: Callable[[], None]) -> Stream:
    decoder = av.CodecContext.create("mjpeg", "r")
    assert isinstance(decoder, av.VideoCodecContext)
    packets = (av.Packet(jpeg) for jpeg in jpegs)
    return Stream(packets, decoder, lambda: believable_ratio(decoder.sample_aspect_ratio), close)


def _redirected(url: str, tls: dict[str, str]) -> str:
    """Return a playlist's URL after redirects, because its segments' names are relative to it."""
    with (
        contextlib.suppress(httpx.HTTPError, httpx.InvalidURL),
        httpx.Client(verify=same_trust(tls), proxy=proxy_for(url), trust_env=False) as client,
    ):
        answer = client.get(url, follow_redirects=True)
        return str(answer.url) if answer.history and answer.is_success else url
    return url


def _pixel_ratio_of(stream: av.VideoStream) -> Callable[[], float]:
    """Return a function that gives the current pixel ratio.

    The container's value has priority over the decoder's, which may change within the stream.
    """
    decoder = stream.codec_context
    stated = believable_ratio(stream.sample_aspect_ratio)
    if stream.sample_aspect_ratio and stated != believable_ratio(decoder.sample_aspect_ratio):
        return lambda: stated
    return lambda: believable_ratio(decoder.sample_aspect_ratio or stated)


def _has_a_length(container: InputContainer) -> bool:
    """Return whether the video has a length in seconds or in bytes, as a recording does."""
    kind = container.format.name
    if kind in _LIVE_FORMATS:
        return False
    has_size = kind not in _SEGMENTED_FORMATS and 0 < (container.size or 0) < _ENDLESS_BYTES
    return bool(container.duration) or has_size
