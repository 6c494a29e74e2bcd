"""Reading a recording frame by frame, each with its time."""

import contextlib
import math
from collections.abc import Iterator
from time import monotonic

import av

from infida.cameras.frames import Frame
from infida.cameras.opening import NoVideo, SourceLost, Video, reason_of
from infida.cameras.sources import Source
from infida_base.errors import InputError
from infida_base.progress import note

_USUAL_FPS = 25
_MOST_DISORDER_SECONDS = 1.0
# For other formats FFmpeg only estimates the length.
_FORMATS_WITH_A_LENGTH = ("mov", "matroska", "avi", "flv")


def recorded_frames(source: Source, video: Video) -> Iterator[Frame]:
    """In order, the frames that are nearest to the source's rate."""
    time_s, due, number = 0.0, 0.0, -1
    for number, (picture, gap) in enumerate(_with_gaps(source, video)):
        time_s += gap if number else 0
        early = min(gap, 1 / source.fps) / 4
        if time_s >= due - early:
            due = (math.floor((time_s + early) * source.fps + 1e-6) + 1) / source.fps
            yield Frame(picture, number, time_s, monotonic(), live=False)
    if number < 0:
        raise NoVideo("none of its frames can be decoded")


def _with_gaps(source: Source, video: Video) -> Iterator[tuple[av.VideoFrame, float]]:
    """Each picture, and the seconds since the one before."""
    usual_gap, latest = 1 / float(video.stream.guessed_rate or _USUAL_FPS), None
    # AVI stores only when each frame is decoded. FFmpeg guesses the rest, and often wrongly.
    is_avi, tick = video.container.format.name == "avi", float(video.stream.time_base or 0)
    for picture in _pictures(source, video):
        ticks = picture.dts if is_avi else picture.pts
        stamp = None if ticks is None else ticks * tick
        gap = 0.0 if stamp is None or latest is None else stamp - latest
        if -_MOST_DISORDER_SECONDS < gap < 0:
            yield picture, 0.0
        else:
            # Some files have no time stamps, and joined ones start theirs again.
            latest = stamp
            yield picture, gap if gap > 0 else usual_gap


def _pictures(source: Source, video: Video) -> Iterator[av.VideoFrame]:
    video.stream.codec_context.thread_type = "AUTO"
    packets, damaged, end_s = 0, 0, 0.0
    with contextlib.closing(video.container):
        try:
            # All streams, because the file's length may be that of its sound.
            for packet in video.container.demux():
                ticks = (packet.pts or packet.dts or 0) + (packet.duration or 0)
                end_s = max(end_s, float(ticks * (packet.time_base or 0)))
                if packet.stream is video.stream:
                    packets += bool(packet.size)
                    try:
                        yield from video.stream.decode(packet)
                    except av.FFmpegError:
                        damaged += 1
        except av.FFmpegError as error:
            if source.is_file:
                raise InputError(
                    f"it is damaged after {packets} frames: {error.strerror}"
                ) from None
            if not packets and "mp4" in video.container.format.name:
                raise NoVideo("its server cannot send parts of a file; download it first") from None
            raise SourceLost(reason_of(error)) from None
        if damaged:
            note(f"warning: {source.name}: {damaged} frames are damaged")
        if end_s < 0.98 * (length_s := _stated_seconds(video)) - 1:
            note(f"warning: {source.name}: it is cut off after {end_s:.0f} of {length_s:.0f} s")


def _stated_seconds(video: Video) -> float:
    kind = video.container.format.name
    if kind == "avi":
        # FFmpeg shortens the length of a cut-off AVI file, but keeps its count of frames.
        return float(video.stream.frames * (video.stream.time_base or 0))
    return (video.seconds or 0) * kind.startswith(_FORMATS_WITH_A_LENGTH)
