"""The Python client.

from infida import Client

for found in Client().infer("dog.jpg").detections:
    print(found.label, found.score, found.box)
"""

import asyncio
import math
import os
import random
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

import httpx
from pydantic import TypeAdapter

from infida_base.http.liveness import SILENCE_SECONDS
from infida_base.http.proxy_errors import not_a_node
from infida_base.http.settings import key_headers, node_url
from infida_base.http.transports import AsyncTransport, Transport
from infida_models.vision.results import ClassScore, Detection

DEFAULT_URL = "http://127.0.0.1:8000"
_RETRIED_STATUSES = (429, 502, 503)
_RETRIED_ERRORS = (httpx.NetworkError, httpx.RemoteProtocolError, httpx.ConnectTimeout)
_LONGEST_WAIT_SECONDS = 60.0


class InfidaError(Exception):
    """A request failed. `status` is the HTTP status, or None if no node answered."""

    def __init__(
        self, message: str, status: int | None = None, details: dict[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.details = details or {}


@dataclass(frozen=True)
class Result:
    task: str
    variant: str
    accuracy: float
    node: str
    path: list[str]
    emulated: bool
    image: dict[str, int] | None
    detections: list[Detection]
    timing_ms: dict[str, float]
    classes: list[ClassScore] = field(default_factory=list)
    explain: dict[str, Any] | None = None
    escalated_from: str | None = None
    """The variant that answered first, if the frame went on to a better one."""
    file: str | None = None
    """The SHA-256 of the model's file, or the key of a built-in model."""
    trial: bool = False
    """Whether the task's trial answered."""
    tiles: int = 0
    """How many tiles of the image the model also ran on."""
    tiles_skipped: str | None = None
    """Why no tiles ran, although the request or its task asked for them."""
    pieces: int = 1
    """A very long image is seen in this many pieces."""
    truncated: bool = False
    """Whether `max_detections` has cut the list of detections."""
    wants_full_frame: bool = False
    """Whether the node asks for the source's next frame at full size, to audit it."""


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
Image = bytes | str | os.PathLike[str]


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

    def _upload(self, image: Image, options: Options) -> dict[str, Any]:
        return {
            "content": image if isinstance(image, bytes) else Path(image).read_bytes(),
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
        """Run an encoded image, or the file at a path, through the best model for it."""
        return _result(self._call("POST", "/infer", **self._upload(image, options)), options)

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

    def _call(self, method: str, path: str, **request: Any) -> dict[str, Any]:
        attempt = 0
        while True:
            outcome: httpx.Response | Exception
            try:
                outcome = self._http.request(method, self.url + path, **request)
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                outcome = error
            if (seconds := self._pause_before_retry(outcome, attempt)) is None:
                return self._content(outcome)
            time.sleep(seconds)
            attempt += 1


class AsyncClient(_Base):
    """The asyncio version of `Client`."""

    _transport_class = AsyncTransport

    @cached_property
    def _http(self) -> httpx.AsyncClient:
        return httpx.AsyncClient(**self._arguments)

    async def infer(self, image: Image, **options: Unpack[Options]) -> Result:
        upload = await asyncio.to_thread(self._upload, image, options)
        return _result(await self._call("POST", "/infer", **upload), options)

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

    async def _call(self, method: str, path: str, **request: Any) -> dict[str, Any]:
        attempt = 0
        while True:
            outcome: httpx.Response | Exception
            try:
                outcome = await self._http.request(method, self.url + path, **request)
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                outcome = error
            if (seconds := self._pause_before_retry(outcome, attempt)) is None:
                return self._content(outcome)
            await asyncio.sleep(seconds)
            attempt += 1
