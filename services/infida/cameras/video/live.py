"""Reading a live source so that its newest frame is always the next one.

A thread takes packets off the network as they come. They are decoded only when a frame is wanted,
so a slow node or a busy host drops old packets and never builds a backlog.
"""

import contextlib
import threading
from collections.abc import Iterator
from time import monotonic, sleep
from typing import Any

import av

from infida.cameras.video.errors import SourceLost, reason_of
from infida.cameras.video.frames import Frame
from infida.cameras.video.opening import Stream

# For a stream that sends no key frames.
_MOST_PACKETS, _MOST_BYTES = 1000, 32 << 20
# Starting again at a key frame costs a decoder the frames that it holds back.
_WORTH_DROPPING = 8
# A little faster than the camera, so that a delay is made up.
_PACE = 1.05
# A stream may start between two key frames, and gives no picture until the next.
_NO_PICTURE_SECONDS = 30.0


class _Inbox:
    """The packets that are still needed to decode the newest frame."""

    def __init__(self, video: Stream) -> None:
        self.count = 0
        self._closed = threading.Event()
        self._video = video
        self._packets: list[av.Packet[Any]] = []
        self._bytes, self._dropped, self._received = 0, False, monotonic()
        self._ended: str | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._receive, daemon=True).start()

    def take(self) -> "tuple[list[av.Packet[Any]], bool, float]":
        """The packets, whether older ones were dropped, and when the last came. Waits a little."""
        with self._changed:
            self._changed.wait_for(lambda: self._packets or self._ended, 0.5)
            if self._ended and not self._packets:
                raise SourceLost(self._ended)
            # FFmpeg's own timeout starts again with any packet, also with one of sound.
            silent = monotonic() - self._received
            if not self._packets and silent > 2 * self._video.stall_seconds + 1:
                raise SourceLost("it sends no video")
            taken = self._packets, self._dropped, self._received
            self._packets, self._bytes, self._dropped = [], 0, False
            return taken

    def close(self) -> None:
        """The thread closes the stream, once it no longer waits for the network."""
        self._closed.set()

    def _receive(self) -> None:
        video, reason = self._video, "the stream has ended"
        try:
            for packet in _paced(video.packets) if video.in_segments else video.packets:
                if self._closed.is_set():
                    break
                if packet is not None and packet.size:
                    self._add(packet)
        except av.FFmpegError as error:
            reason = reason_of(error)
        finally:
            with self._changed:
                self._ended = reason
                self._changed.notify()
            # The last packets may still be decoded.
            self._closed.wait()
            with contextlib.suppress(av.FFmpegError):
                video.close()

    def _add(self, packet: "av.Packet[Any]") -> None:
        with self._changed:
            waiting = len(self._packets)
            full = waiting >= _MOST_PACKETS or self._bytes > _MOST_BYTES
            restarts = packet.is_keyframe and waiting >= _WORTH_DROPPING
            if full or restarts or (waiting and self._video.decoder.codec.intra_only):
                self._packets, self._bytes, self._dropped = [], 0, True
            self._packets.append(packet)
            self._bytes += packet.size
            self._received = monotonic()
            self.count += 1
            self._changed.notify()


def _paced(packets: "Iterator[av.Packet[Any] | None]") -> "Iterator[av.Packet[Any] | None]":
    """Seconds of video arrive at once. Without this, only their last frame would be seen."""
    due, last = monotonic(), None
    for packet in packets:
        if packet is not None and packet.dts is not None and packet.time_base:
            stamp = float(packet.dts * packet.time_base)
            gap, last = stamp - (stamp if last is None else last), stamp
            due = max(due + min(gap, 1) / _PACE, now := monotonic())
            sleep(due - now)
        yield packet


def live_frames(
    video: Stream, fps: float, began: float, first_number: int, stop: threading.Event
) -> Iterator[Frame]:
    """The newest frame, at most `fps` times a second. Raises SourceLost."""
    decoder = video.decoder
    # Decoding on several threads delays each frame.
    decoder.thread_count = 1
    inbox, due = _Inbox(video), monotonic()
    last_picture = due
    try:
        while not stop.wait(max(0.0, due - monotonic())):
            packets, dropped, received = inbox.take()
            number, picture = first_number + inbox.count - 1, None
            if dropped:
                decoder.flush_buffers()
            for packet in packets:
                with contextlib.suppress(av.FFmpegError):
                    picture = [picture, *decoder.decode(packet)][-1]
            now = monotonic()
            if picture is not None:
                # Up to half a period of delay is made up, so that the mean rate is `fps`.
                last_picture, due = now, max(due + 1 / fps, now + 0.5 / fps)
                yield Frame(picture, number, received - began, received, True, video.pixel_ratio())
            elif now > max(last_picture, due) + _NO_PICTURE_SECONDS and packets:
                raise SourceLost("its frames cannot be decoded")
    finally:
        inbox.close()
