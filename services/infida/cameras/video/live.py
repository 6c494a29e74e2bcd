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

# These limits bound the queue of a stream that sends no key frames.
_MOST_PACKETS = 1000
_MOST_BYTES = 32 << 20
# A decoder that starts again at a key frame loses the frames that it holds back. So waiting packets
# are dropped at a key frame only if there are at least this many.
_WORTH_DROPPING = 8
# Packets are passed on a little faster than the camera makes them, to make up for a delay.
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
        self._bytes = 0
        self._dropped = False
        self._received = monotonic()
        self._ended: str | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._receive, daemon=True).start()

    def take(self) -> "tuple[list[av.Packet[Any]], bool, float]":
        """Return the packets, whether older ones were dropped, and when the last one arrived.

        Wait up to half a second for a packet. Raise SourceLost if the stream has ended or stalled.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._packets or self._ended, 0.5)
            if self._ended and not self._packets:
                raise SourceLost(self._ended)
            # FFmpeg's own timeout is not enough, because any packet restarts it, even one of sound.
            silent = monotonic() - self._received
            if not self._packets and silent > 2 * self._video.stall_seconds + 1:
                raise SourceLost("it sends no video")
            taken = self._packets, self._dropped, self._received
            self._packets = []
            self._bytes = 0
            self._dropped = False
            return taken

    def close(self) -> None:
        """Tell the thread to close the stream. It does so once it stops waiting for the network."""
        self._closed.set()

    def _receive(self) -> None:
        video = self._video
        reason = "the stream has ended"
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
            # Keep the stream open, because the last packets may still have to be decoded.
            self._closed.wait()
            with contextlib.suppress(av.FFmpegError):
                video.close()

    def _add(self, packet: "av.Packet[Any]") -> None:
        with self._changed:
            waiting = len(self._packets)
            full = waiting >= _MOST_PACKETS or self._bytes > _MOST_BYTES
            restarts = packet.is_keyframe and waiting >= _WORTH_DROPPING
            if full or restarts or (waiting and self._video.decoder.codec.intra_only):
                self._packets = []
                self._bytes = 0
                self._dropped = True
            self._packets.append(packet)
            self._bytes += packet.size
            self._received = monotonic()
            self.count += 1
            self._changed.notify()


def _paced(packets: "Iterator[av.Packet[Any] | None]") -> "Iterator[av.Packet[Any] | None]":
    """Yield the packets at about the rate of their time stamps.

    A segment brings seconds of video at once. Without pauses, only its last frame would be seen.
    """
    due = monotonic()
    last = None
    for packet in packets:
        if packet is not None and packet.dts is not None and packet.time_base:
            stamp = float(packet.dts * packet.time_base)
            gap = 0.0 if last is None else stamp - last
            last = stamp
            now = monotonic()
            due = max(due + min(gap, 1) / _PACE, now)
            sleep(due - now)
        yield packet


def live_frames(
    video: Stream, fps: float, began: float, first_number: int, stop: threading.Event
) -> Iterator[Frame]:
    """Yield the newest frame, at most `fps` times a second. Raise SourceLost if that fails."""
    decoder = video.decoder
    # Decoding on several threads delays each frame.
    decoder.thread_count = 1
    inbox = _Inbox(video)
    due = monotonic()
    last_picture = due
    try:
        while not stop.wait(max(0.0, due - monotonic())):
            packets, dropped, received = inbox.take()
            number = first_number + inbox.count - 1
            picture = None
            if dropped:
                decoder.flush_buffers()
            for packet in packets:
                with contextlib.suppress(av.FFmpegError):
                    if decoded := decoder.decode(packet):
                        picture = decoded[-1]
            now = monotonic()
            if picture is not None:
                # Up to half a period of delay is made up, so that the mean rate is `fps`.
                last_picture = now
                due = max(due + 1 / fps, now + 0.5 / fps)
                yield Frame(picture, number, received - began, received, True, video.pixel_ratio())
            elif now > max(last_picture, due) + _NO_PICTURE_SECONDS and packets:
                raise SourceLost("its frames cannot be decoded")
    finally:
        inbox.close()
