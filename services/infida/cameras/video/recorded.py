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
# The clock of a recorded broadcast may jump. Players go on without a pause.
_STREAM_FORMATS, _LONGEST_STREAM_GAP = ("mpegts", "mpeg", "hls"), 10.0
# For other formats FFmpeg only estimates the length.
_FORMATS_WITH_A_LENGTH = ("mov", "matroska", "avi", "flv")


def recorded_frames(source: Source, video: Recording) -> Iterator[Frame]:
    """In order, the frames that are nearest to the source's rate."""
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
    time_s, due = 0.0, 0.0
    for number, (picture, gap) in enumerate(_with_gaps(source, video)):
        time_s += gap if number else 0
        early = min(gap, 1 / source.fps) / 4
        if time_s >= due - early:
            due = (math.floor((time_s + early) * source.fps + 1e-6) + 1) / source.fps
            yield Frame(picture, number, time_s, monotonic(), False, video.pixel_ratio())


def _with_gaps(source: Source, video: Recording) -> Iterator[tuple[av.VideoFrame, float]]:
    """Each picture, and the seconds since the one before."""
    usual_gap, latest = 1 / float(video.stream.guessed_rate or _USUAL_FPS), None
    kind, tick = video.container.format.name, float(video.stream.time_base or 0)
    longest = max(_LONGEST_STREAM_GAP, 3 * usual_gap) if kind in _STREAM_FORMATS else math.inf

    def stamp_of(picture: av.VideoFrame | None) -> float | None:
        # AVI stores only when each frame is decoded. FFmpeg guesses the rest, and often wrongly.
        ticks = None if picture is None else picture.dts if kind == "avi" else picture.pts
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
            # Some files have no time stamps, and joined ones start theirs again.
            latest = stamp
            yield picture, gap if 0 < gap <= longest else usual_gap


def _is_stray(before: float, stamp: float, after: float | None) -> bool:
    """Whether one stamp is far from two neighbours that agree with each other."""
    if after is None or after < before:
        return False
    return not before - _MOST_DISORDER_SECONDS < stamp < after + _MOST_DISORDER_SECONDS


def _pictures(source: Source, video: Recording) -> Iterator[av.VideoFrame]:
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


def _stated_seconds(video: Recording) -> float:
    kind = video.container.format.name
    if kind == "avi":
        # FFmpeg shortens the length of a cut-off AVI file, but keeps its count of frames.
        return float(video.stream.frames * (video.stream.time_base or 0))
    return (video.seconds or 0) * kind.startswith(_FORMATS_WITH_A_LENGTH)
