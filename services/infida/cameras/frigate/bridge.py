"""`infida frigate`: answering Frigate's ZeroMQ detector from a node, always in time.

Frigate resets its connection after a late answer. So when the node is slow or away, the answer is
empty, and is counted.
"""

import asyncio
import ipaddress
import signal
from collections import Counter
from collections.abc import Mapping
from urllib.parse import urlsplit

import zmq
import zmq.asyncio

from infida.cameras.detector import Task, as_jpeg, is_final
from infida.cameras.frigate import protocol
from infida.client import AsyncClient, InfidaError, Result
from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.labels import comparable

# The rest of Frigate's timeout is left for the round trip between Frigate and the bridge.
_SHARE_OF_TIMEOUT = 0.85
# A late request that is allowed to finish still counts as demand, so it helps to bring a model to
# this node.
_MOST_LATE_REQUESTS = 2
_MOST_REGIONS = 64
_MOST_MESSAGE_BYTES = 64 << 20
_REPORT_SECONDS = 60


class Bridge:
    def __init__(
        self, url: str, task: str | None, labels: Mapping[str, int], timeout_ms: float
    ) -> None:
        self._client = AsyncClient(url, retries=0)
        self._task = task
        self._labels = labels
        self._seconds = _SHARE_OF_TIMEOUT * timeout_ms / 1000
        self._regions = 0
        self._empty = Counter[str]()
        self._warned: set[str] = set()
        self._late: set[asyncio.Task[Result]] = set()

    async def serve(self, address: str) -> None:
        """Answer Frigate's requests until SIGINT or SIGTERM."""
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)

        async def check_node() -> None:
            try:
                await self._check_node()
            except InputError:
                stop.set()
                raise

        # Unlike REP, a ROUTER can serve several of Frigate's detectors at once.
        with zmq.asyncio.Context() as context, context.socket(zmq.ROUTER) as socket:
            _bind(socket, address)
            # Frigate asks only once whether the detector is there. So the bridge already answers
            # while it checks the node.
            check = asyncio.create_task(check_node())
            jobs = [check, *map(asyncio.create_task, (self._receive(socket), self._report()))]
            await stop.wait()
            for job in jobs:
                job.cancel()
            await asyncio.wait(jobs)
        await self._client.close()
        if not check.cancelled():
            check.result()
        note(self._summary())

    async def _check_node(self) -> None:
        try:
            task = Task.named(self._task, await self._client.network())
        except InfidaError as error:
            if is_final(error):
                raise InputError(str(error)) from error
            note(f"warning: {error}; answers are empty until one does")
            return
        if not task.detects:
            raise InputError(f"'{task.name}' classifies images; give a --task that detects objects")

    async def _receive(self, socket: zmq.asyncio.Socket) -> None:
        room = asyncio.Semaphore(_MOST_REGIONS)

        async def reply(parts: list[bytes]) -> None:
            # The sender's address comes first, up to an empty part.
            start = parts.index(b"") + 1 if b"" in parts else 1
            await socket.send_multipart([*parts[:start], await self._answer(parts[start:])])
            room.release()

        async with asyncio.TaskGroup() as replies:
            while True:
                await room.acquire()
                replies.create_task(reply(await socket.recv_multipart()))

    async def _answer(self, parts: list[bytes]) -> bytes:
        deadline = asyncio.get_running_loop().time() + self._seconds
        try:
            pixels = protocol.read_request(parts)
            if pixels is None:
                return protocol.MODEL_READY
            image = as_jpeg(pixels)
        except (ValueError, RecursionError) as error:
            return self._nothing("unreadable", f"a request cannot be read: {error}")
        request = asyncio.create_task(self._client.infer(image, task=self._task))
        request.add_done_callback(self._forget)
        await asyncio.wait([request], timeout=deadline - asyncio.get_running_loop().time())
        if not request.done():
            self._late.add(request)
            if len(self._late) > _MOST_LATE_REQUESTS:
                request.cancel()
            advice = "raise Frigate's request_timeout_ms and --timeout-ms, or use a faster model"
            return self._nothing("late", f"the node took over {self._seconds:.2f} s; {advice}")
        if failure := request.exception():
            return self._nothing("failed", str(failure))
        self._regions += 1
        detections = request.result().detections
        for label in (d.label for d in detections if comparable(d.label) not in self._labels):
            self._warn(f"label {label}", f"'{label}' is not in the label map; give --labelmap")
        return protocol.write_answer(detections, (pixels.shape[1], pixels.shape[0]), self._labels)

    def _forget(self, request: asyncio.Task[Result]) -> None:
        self._late.discard(request)
        if not request.cancelled():
            request.exception()  # Otherwise asyncio prints a late request's error.

    def _nothing(self, kind: str, reason: str) -> bytes:
        self._regions += 1
        self._empty[kind] += 1
        self._warn(kind, f"an answer was empty: {reason}")
        return protocol.NOTHING

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            note(f"warning: {message}")

    async def _report(self) -> None:
        reported = 0
        while True:
            await asyncio.sleep(_REPORT_SECONDS)
            if self._empty.total() > reported:
                reported = self._empty.total()
                note(self._summary())

    def _summary(self) -> str:
        kinds = ", ".join(f"{count} {kind}" for kind, count in sorted(self._empty.items()))
        summary = f"answered {self._regions} regions; {self._empty.total()} had to be empty"
        return f"{summary} ({kinds})" if kinds else summary


def _bind(socket: zmq.asyncio.Socket, address: str) -> None:
    socket.setsockopt(zmq.LINGER, 0)
    socket.setsockopt(zmq.MAXMSGSIZE, _MOST_MESSAGE_BYTES)
    socket.setsockopt(zmq.IPV6, "[" in address)
    try:
        socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        raise InputError(
            f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}; "
            "--listen should be a free address, such as tcp://127.0.0.1:5555"
        ) from error
    bound = socket.getsockopt_string(zmq.LAST_ENDPOINT)
    note(f"serving Frigate's detector at {bound}")
    if (
        bound.startswith("tcp")
        and not ipaddress.ip_address(urlsplit(bound).hostname or "").is_loopback
    ):
        note("warning: this protocol has no key, so anyone who can reach the port may use the node")
