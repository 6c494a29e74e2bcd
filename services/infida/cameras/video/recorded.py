"""Reading a recording frame by frame, each with its time."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, pairwise
from time import monotonic

import av

from infida.cameras.source import Source
from infida.cameras.video.errors import NoVideo, SourceLost, reason_of
from infida.cameras.video.frames import Frame
from infida.cameras.video.opening import Recording
from infida_base.errors import InputError
from infida_base.progress import note

_USUAL_FPS = 25
_MOST_DISORDER_SECONDS = 1.0
# The clock of a recorded broadcast may jump. Players continue without a pause, and so do we.
_STREAM_FORMATS = ("mpegts", "mpeg", "hls")
_LONGEST_STREAM_GAP = 10.0
# For other formats FFmpeg only estimates the length.
_FORMATS_WITH_A_LENGTH = ("mov", "matroska", "avi", "flv")


def recorded_frames(source: Source, video: Recording) -> Iterator[Frame]:
    """Yield, in order, the frames that best match the source's `fps`."""
    picked = _picked(source, video)
    if (frame := next(picked, None)) is None:
        raise NoVideo("none of its frames can be decoded")
    try:
        for following in picked:
            yield replace(frame, received=monotonic())
            frame = following
    except (InputError, SourceLost):
        yield replace(frame, received=monotonic())
        raise
    yield replace(frame, received=monotonic(), is_last=True)


def _picked(source: Source, video: Recording) -> Iterator[Frame]:
    time_s = 0.0
    due = 0.0
    for number, (picture, gap) in enumerate(_with_gaps(source, video)):
        if number > 0:
            time_s += gap
        early = min(gap, 1 / source.fps) / 4
        if time_s >= due - early:
            due = (math.floor((time_s + early) * source.fps + 1e-6) + 1) / source.fps
            yield Frame(picture, number, time_s, monotonic(), False, video.pixel_ratio())


def _with_gaps(source: Source, video: Recording) -> Iterator[tuple[av.VideoFrame, float]]:
    """Yield each picture with the seconds since the previous picture."""
    usual_gap = 1 / float(video.stream.guessed_rate or _USUAL_FPS)
    latest = None
    kind = video.container.format.name
    tick = float(video.stream.time_base or 0)
    longest = max(_LONGEST_STREAM_GAP, 3 * usual_gap) if kind in _STREAM_FORMATS else math.inf

    def stamp_of(picture: av.VideoFrame | None) -> float | None:
        if picture is None:
            return None
        # AVI stores only when each frame is decoded. FFmpeg guesses the rest, and often wrongly.
        ticks = picture.dts if kind == "avi" else picture.pts
        return None if ticks is None else ticks * tick

    for picture, following in pairwise(chain(_pictures(source, video), [None])):
        assert picture is not None
        stamp, next_stamp = stamp_of(picture), stamp_of(following)
        if stamp is not None and latest is not None and _is_stray(latest, stamp, next_stamp):
            stamp = (latest + (next_stamp or 0)) / 2
        gap = 0.0 if stamp is None or latest is None else stamp - latest
        if -_MOST_DISORDER_SECONDS < gap < 0:
            yield picture, 0.0
        else:
            # Some files have no time stamps, and in joined files the stamps start again.
            latest = stamp
            yield picture, gap if 0 < gap <= longest else usual_gap


def _is_stray(before: float, stamp: float, after: float | None) -> bool:
    """Return whether a time stamp is far from its two neighbours, while those are in order."""
    if after is None or after < before:
        return False
    return not before - _MOST_DISORDER_SECONDS < stamp < after + _MOST_DISORDER_SECONDS


def _pictures(source: Source, video: Recording) -> Iterator[av.VideoFrame]:
    video.stream.codec_context.thread_type = "AUTO"
    packets = 0
    damaged = 0
    end_s = 0.0
    with contextlib.closing(video.container):
        try:
            # Read all streams, because the file's stated length may be that of its sound.
            for packet in video.container.demux():
                ticks = (packet.pts or packet.dts or 0) + (packet.duration or 0)
                end_s = max(end_s, float(ticks * (packet.time_base or 0)))
                if packet.stream is video.stream:
                    if packet.size:
                        packets += 1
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
        length_s = _stated_seconds(video)
        if end_s < 0.98 * length_s - 1:
            note(f"warning: {source.name}: it is cut off after {end_s:.0f} of {length_s:.0f} s")


def _stated_seconds(video: Recording) -> float:
    kind = video.container.format.name
    if kind == "avi":
        # FFmpeg shortens the length of a cut-off AVI file, but keeps its count of frames.
        return float(video.stream.frames * (video.stream.time_base or 0))
    if kind.startswith(_FORMATS_WITH_A_LENGTH):
        return video.seconds or 0
    return 0
