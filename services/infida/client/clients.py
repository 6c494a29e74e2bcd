"""The blocking client and the asyncio client."""

import asyncio
import math
import os
import random
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cached_property
from typing import Any, Self, TypedDict, Unpack

import httpx
from pydantic import TypeAdapter

from infida.client.images import Image, encoded
from infida.client.results import InfidaError, Result
from infida.client.window import MOST_IN_FLIGHT, Window
from infida_base.http.liveness import SILENCE_SECONDS
from infida_base.http.proxy_errors import not_a_node
from infida_base.http.settings import key_headers, node_url
from infida_base.http.transports import AsyncTransport, Transport

DEFAULT_URL = "http://127.0.0.1:8000"
_RETRIED_STATUSES = (429, 502, 503)
_RETRIED_ERRORS = (httpx.NetworkError, httpx.RemoteProtocolError, httpx.ConnectTimeout)
_LONGEST_WAIT_SECONDS = 60.0
_FAILURES = (InfidaError, OSError, TypeError, ValueError)


class Options(TypedDict, total=False):
    """The parameters of `/infer`."""

    task: str | None
    min_score: float | None
    min_accuracy: float | None
    max_latency_ms: float | None
    timeout_ms: float | None
    explain: bool
    shrink: bool
    escalate: bool
    raw_scores: bool
    tiles: bool | None
    max_detections: int | None
    max_overlap: float | None
    source: str | None
    downscaled: bool | None


_RESULT = TypeAdapter(Result)


class _Base:
    """The code that the blocking and the asyncio client share."""

    _transport_class: type[Transport | AsyncTransport]

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        api_key: str | None = None,
        retries: int = 3,
        timeout: float = 65.0,
    ) -> None:
        self.url = node_url(url)
        self._retries = retries
        self._arguments: dict[str, Any] = {
            "headers": key_headers(api_key),
            "timeout": httpx.Timeout(timeout, connect=min(timeout or math.inf, SILENCE_SECONDS)),
            "transport": self._transport_class.to(self.url),
            "trust_env": False,
        }
        self._windows = defaultdict[str | None, Window](Window)
        """Each task has its own, since a node gives each task its own queue."""

    def _upload(self, image: Image, options: Options) -> dict[str, Any]:
        return {
            "content": encoded(image),
            "params": {name: value for name, value in options.items() if value is not None},
        }

    def _pause_before_retry(
        self, outcome: httpx.Response | Exception, attempt: int
    ) -> float | None:
        """Return the seconds to wait before trying again, or None if this outcome is final."""
        if attempt >= self._retries:
            return None
        if isinstance(outcome, httpx.Response):
            if outcome.status_code not in _RETRIED_STATUSES:
                return None
            asked = _retry_after(outcome.headers.get("retry-after", ""))
        elif isinstance(outcome, _RETRIED_ERRORS):
            asked = None
        else:
            return None
        seconds = 0.1 * 2.0**attempt if asked is None else asked
        # Add a random delay, so that clients that were refused together do not retry together.
        return seconds * random.uniform(1, 1.25) if seconds <= _LONGEST_WAIT_SECONDS else None

    def _content(self, outcome: httpx.Response | Exception) -> dict[str, Any]:
        if isinstance(outcome, Exception):
            reason = str(outcome) or type(outcome).__name__
            raise InfidaError(f"no node answers at {self.url} ({reason})") from outcome
        try:
            content = outcome.json()
        except ValueError:
            content = None
        status = outcome.status_code
        if not isinstance(content, dict):
            raise InfidaError(not_a_node(self.url, status), status)
        if not outcome.is_success:
            raise InfidaError(content.get("error", f"HTTP {status}"), status, content)
        return content


def _result(content: dict[str, Any], options: Options) -> Result:
    # Only an entry node that does not know tiles leaves them out without a reason.
    if options.get("tiles") and not content.get("tiles"):
        content.setdefault("tiles_skipped", "old node")
    return _RESULT.validate_python(content)


def _as_failure(error: Exception) -> InfidaError:
    """Return the error of one of many images. One that cannot be read is at fault itself."""
    if isinstance(error, InfidaError):
        return error
    failure = InfidaError(f"the image cannot be read: {error}", 400)
    failure.__cause__ = error
    return failure


def _kept(image: Image) -> Image:
    """Return the image in a form that lasts. A generator may close its file, or reuse its array."""
    if isinstance(image, str | bytes | os.PathLike):
        return image
    try:
        return encoded(image)
    except _FAILURES:
        return image


def _each_of(images: Iterable[Image]) -> Iterable[Image]:
    if isinstance(images, str | bytes | os.PathLike):
        raise TypeError("infer_many takes a list of images; for one image, use infer")
    return images


def _retry_after(header: str) -> float | None:
    if header.isdecimal():
        return float(header)
    try:
        return max(0.0, (parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds())
    except (ValueError, TypeError):
        return None


class Client(_Base):
    """A blocking client for one node. The API key defaults to `INFIDA_API_KEY`."""

    _transport_class = Transport

    @cached_property
    def _http(self) -> httpx.Client:
        return httpx.Client(**self._arguments)

    def infer(self, image: Image, **options: Unpack[Options]) -> Result:
        """Run an image through the best model for it.

        The image is a file's bytes, a path, an open file, a Pillow image, or an array of uint8 with
        the shape height × width × 3 in RGB order. For OpenCV's BGR, pass `frame[..., ::-1]`.
        """
        return _result(self._call("POST", "/infer", **self._upload(image, options)), options)

    def infer_many(
        self, images: Iterable[Image], **options: Unpack[Options]
    ) -> list[Result | InfidaError]:
        """Return a result or an error for each image, in their order.

        As many are in flight as the network takes without a long queue.
        """
        window, turn = self._windows[options.get("task")], threading.Condition()

        def send(image: Image) -> Result | InfidaError:
            outcome = None
            try:
                upload = self._upload(image, options)
                outcome = _result(self._call("POST", "/infer", window.refused, **upload), options)
            except _FAILURES as error:
                return _as_failure(error)
            finally:
                with turn:
                    if outcome is not None:
                        window.answered(outcome)
                    window.in_flight -= 1
                    turn.notify()
            return outcome

        sent: list[Future[Result | InfidaError]] = []
        # The threads must share one pool of connections, so it is made before they start.
        _ = self._http
        with ThreadPoolExecutor(MOST_IN_FLIGHT, "infida") as threads:
            for image in _each_of(images):
                with turn:
                    # Another thread's call may be the one that frees the room.
                    while not window.has_room:
                        turn.wait(0.1)
                    window.in_flight += 1
                sent.append(threads.submit(send, _kept(image)))
        return [each.result() for each in sent]

    def allocation(self) -> dict[str, Any]:
        return self._call("GET", "/allocation")

    def network(self) -> dict[str, Any]:
        return self._call("GET", "/network")

    def status(self, **choice: str | int) -> dict[str, Any]:
        """Return the network's status. `search`, `site` and `limit` choose which nodes it lists."""
        return self._call("GET", "/status", params=choice)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(
        self, method: str, path: str, on_retry: Callable[[], None] = lambda: None, **request: Any
    ) -> dict[str, Any]:
        attempt = 0
        while True:
            outcome: httpx.Response | Exception
            try:
                outcome = self._http.request(method, self.url + path, **request)
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                outcome = error
            if (seconds := self._pause_before_retry(outcome, attempt)) is None:
                return self._content(outcome)
            on_retry()
            time.sleep(seconds)
            attempt += 1


class AsyncClient(_Base):
    """The asyncio version of `Client`."""

    _transport_class = AsyncTransport

    @cached_property
    def _http(self) -> httpx.AsyncClient:
        return httpx.AsyncClient(**self._arguments)

    @cached_property
    def _turns(self) -> defaultdict[Window, deque[asyncio.Future[None]]]:
        """Return the calls that wait for room in each window, in their order."""
        return defaultdict(deque)

    async def infer(self, image: Image, **options: Unpack[Options]) -> Result:
        """Do as `Client.infer` does. Many calls at once wait here for their turns."""
        window = self._windows[options.get("task")]
        # Such a request is of no use after a wait.
        await self._take_turn(window, at_once=options.get("max_latency_ms") is not None)
        try:
            return await self._infer(window, image, options)
        finally:
            self._end_turn(window)

    async def infer_many(
        self, images: Iterable[Image], **options: Unpack[Options]
    ) -> list[Result | InfidaError]:
        """Do as `Client.infer_many` does."""
        window = self._windows[options.get("task")]

        async def send(image: Image) -> Result | InfidaError:
            try:
                return await self._infer(window, image, options)
            except _FAILURES as error:
                return _as_failure(error)

        sent: list[asyncio.Task[Result | InfidaError]] = []
        try:
            for image in _each_of(images):
                kept = await asyncio.to_thread(_kept, image)
                await self._take_turn(window)
                sent.append(asyncio.create_task(send(kept)))
                sent[-1].add_done_callback(lambda _: self._end_turn(window))
            return await asyncio.gather(*sent)
        finally:
            for task in sent:
                task.cancel()

    async def _infer(self, window: Window, image: Image, options: Options) -> Result:
        upload = await asyncio.to_thread(self._upload, image, options)
        result = _result(await self._call("POST", "/infer", window.refused, **upload), options)
        window.answered(result)
        return result

    async def _take_turn(self, window: Window, at_once: bool = False) -> None:
        if at_once or (window.has_room and not self._turns[window]):
            window.in_flight += 1
            return
        self._turns[window].append(turn := asyncio.get_running_loop().create_future())
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self._end_turn(window)
            raise

    def _end_turn(self, window: Window) -> None:
        window.in_flight -= 1
        waiting = self._turns[window]
        while waiting and window.has_room:
            if not (turn := waiting.popleft()).cancelled():
                window.in_flight += 1
                turn.set_result(None)

    async def allocation(self) -> dict[str, Any]:
        return await self._call("GET", "/allocation")

    async def network(self) -> dict[str, Any]:
        return await self._call("GET", "/network")

    async def status(self, **choice: str | int) -> dict[str, Any]:
        return await self._call("GET", "/status", params=choice)

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _call(
        self, method: str, path: str, on_retry: Callable[[], None] = lambda: None, **request: Any
    ) -> dict[str, Any]:
        attempt = 0
        while True:
            outcome: httpx.Response | Exception
            try:
                outcome = await self._http.request(method, self.url + path, **request)
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                outcome = error
            if (seconds := self._pause_before_retry(outcome, attempt)) is None:
                return self._content(outcome)
            on_retry()
            await asyncio.sleep(seconds)
            attempt += 1
