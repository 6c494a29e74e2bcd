"""Reading a live source so that its newest frame is always the next one.

A thread takes packets off the network as they come. They are decoded only when a frame is wanted,
so a slow node or a busy host drops old packets and never builds a backlog.
"""

import contextlib
import threading
from collections.abc import Iterator
from time import monotonic, sleep

import av

from infida.cameras.frames import Frame
from infida.cameras.opening import SEGMENTED_FORMATS, STALL_SECONDS, SourceLost, Video, reason_of

# For a stream that sends no key frames.
_MOST_PACKETS, _MOST_BYTES = 1000, 32 << 20
# Starting again at a key frame costs a decoder the frames that it holds back.
_WORTH_DROPPING = 8
# A little faster than the camera, so that a delay is made up.
_PACE = 1.05
# A stream may start between two key frames, and gives no picture until the next.
_NO_PICTURE_SECONDS = 6 * STALL_SECONDS


class _Inbox:
    """The packets that are still needed to decode the newest frame."""

    def __init__(self, video: Video) -> None:
        self.count = 0
        self.closed = False
        self._video = video
        self._packets: list[av.Packet[av.VideoStream]] = []
        self._bytes, self._dropped, self._received = 0, False, 0.0
        self._ended: str | None = None
        self._changed = threading.Condition()
        self.thread = threading.Thread(target=self._receive, daemon=True)
        self.thread.start()

    def take(self) -> "tuple[list[av.Packet[av.VideoStream]], bool, float]":
        """The packets, whether older ones were dropped, and when the last came. Waits a little."""
        with self._changed:
            self._changed.wait_for(lambda: self._packets or self._ended, 0.5)
            if self._ended and not self._packets:
                raise SourceLost(self._ended)
            taken = self._packets, self._dropped, self._received
            self._packets, self._bytes, self._dropped = [], 0, False
            return taken

    def _receive(self) -> None:
        reason = "the stream has ended"
        try:
            packets = self._video.container.demux(self._video.stream)
            in_segments = self._video.container.format.name in SEGMENTED_FORMATS
            for packet in _paced(packets) if in_segments else packets:
                if self.closed:
                    break
                if packet.size:
                    self._add(packet)
        except av.FFmpegError as error:
            reason = reason_of(error)
        finally:
            with self._changed:
                self._ended = reason
                self._changed.notify()

    def _add(self, packet: "av.Packet[av.VideoStream]") -> None:
        with self._changed:
            waiting = len(self._packets)
            enough = 1 if self._video.stream.codec_context.codec.intra_only else _WORTH_DROPPING
            full = waiting >= _MOST_PACKETS or self._bytes > _MOST_BYTES
            if full or (packet.is_keyframe and waiting >= enough):
                self._packets, self._bytes, self._dropped = [], 0, True
            self._packets.append(packet)
            self._bytes += packet.size
            self._received = monotonic()
            self.count += 1
            self._changed.notify()


def _paced(packets: "Iterator[av.Packet[av.VideoStream]]") -> "Iterator[av.Packet[av.VideoStream]]":
    """Seconds of video arrive at once. Without this, only their last frame would be seen."""
    due, last = monotonic(), None
    for packet in packets:
        if packet.dts is not None and packet.time_base:
            stamp = float(packet.dts * packet.time_base)
            gap, last = stamp - (stamp if last is None else last), stamp
            due = max(due + min(gap, 1) / _PACE, now := monotonic())
            sleep(due - now)
        yield packet


def live_frames(
    video: Video, fps: float, began: float, first_number: int, stop: threading.Event
) -> Iterator[Frame]:
    """The newest frame, at most `fps` times a second. Raises SourceLost."""
    decoder = video.stream.codec_context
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
                yield Frame(picture, number, received - began, received, live=True)
            elif now > max(last_picture, due) + _NO_PICTURE_SECONDS and packets:
                raise SourceLost("its frames cannot be decoded")
    finally:
        inbox.closed = True
        # The reader may wait for the network, and the container must stay open until it returns.
        threading.Thread(target=_close_after, args=(inbox.thread, video), daemon=True).start()


def _close_after(reader: threading.Thread, video: Video) -> None:
    reader.join()
    video.container.close()
