"""A narrow link between two nodes, and camera frames to send over it."""

import asyncio
import contextlib
import io
import threading
import time

from PIL import Image

from tests.live import Cluster


def camera_frame(photo, size=(1920, 1080), **options):
    buffer, image = io.BytesIO(), Image.open(io.BytesIO(photo)).convert("RGB")
    image.resize(size, Image.Resampling.BICUBIC).save(buffer, "JPEG", quality=92, **options)
    return buffer.getvalue()


class Throttle:
    """A TCP proxy whose connections share `mbit_s` in both directions, as on a radio link."""

    def __init__(self, port, to_port, mbit_s):
        self.mbit_s, self.carried = mbit_s, 0
        self._ports, self._free_at = (port, to_port), 0.0
        self._ready = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))

    def __enter__(self):
        self._thread.start()
        assert self._ready.wait(30)
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    async def _serve(self):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._connect, "127.0.0.1", self._ports[0])
        self._ready.set()
        await self._stop.wait()
        server.close()

    async def _connect(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._ports[1])
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                ready = time.monotonic()
                while data:
                    size = max(1500, int(self.mbit_s * 500))
                    piece, data = data[:size], data[size:]
                    # Counted from when the bytes came, so that a late wake-up loses no rate.
                    start = max(self._free_at, ready - 0.002)
                    self._free_at = start + len(piece) / (self.mbit_s * 125_000)
                    await asyncio.sleep(self._free_at - time.monotonic())
                    self.carried += len(piece)
                    writer.write(piece)
                    await writer.drain()


@contextlib.contextmanager
def throttled(folder, network, mbit_s, *flags, edge_env=None, **options):
    """A running cluster, and the `Throttle` in front of its cloud."""
    cluster = Cluster(folder, network, *flags, **options)
    with Throttle(cluster.port("cloud"), cluster.base_port + 9, mbit_s) as link:
        cluster.start("cloud", f"--port={cluster.base_port + 9}")
        cluster.start("edge", env=edge_env)
        with cluster:
            yield cluster, link
