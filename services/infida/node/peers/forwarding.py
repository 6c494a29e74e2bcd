"""Sending an inference request to the next hop, and reading its response."""

from dataclasses import fields, replace
from functools import lru_cache
from typing import Any
from urllib.parse import urlencode

import orjson

from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import CutOff, RequestError, Unreachable, unavailable
from infida.node.exchange.query import Head, Query
from infida.node.peers.peer import Peer, error_text
from infida_base import chance
from infida_base.http.client import NO_ANSWER, OnResponse, PendingRequest

_FINAL_STATUSES = frozenset({400, 413, 415})
"""With these statuses the request itself is at fault, so no other node would do better."""

# The time left is rounded down to this, so that heads repeat and the next hop can cache them.
_DEADLINE_STEP_MS = 25
# Only the entry node uses these parameters, so they go on with their defaults.
_FOR_THE_ENTRY: dict[str, Any] = {"shrink": True, "source": "", "downscaled": False, "unknown": ()}


class TooLargeForProxy(RequestError):
    """The next hop never saw the request, so another way or a model here may still serve it."""


def is_final(error: RequestError) -> bool:
    return error.status in _FINAL_STATUSES and not isinstance(error, TooLargeForProxy)


def forward(
    here: str,
    hop: Peer,
    task: str,
    head: Head,
    image: bytes,
    seconds_left: float,
    link_ms: float,
    done: OnResponse,
) -> PendingRequest:
    """Send a request to `hop`. `link_ms` is the delay to inject for an imposed link rate."""
    # Clocks differ between nodes, so the deadline is sent as the time that is left.
    left_ms = max(0.0, seconds_left * 1000 - hop.rtt_ms - link_ms)
    request_id = b"%016x" % chance.bits(64)
    headers = b"x-infida-left-ms: %d\r\nx-infida-rtt-ms: %.2f\r\nx-infida-request: %b\r\n%b" % (
        left_ms // _DEADLINE_STEP_MS * _DEADLINE_STEP_MS,
        head.rtt_ms + hop.rtt_ms,
        request_id,
        head.trace,
    )
    message = hop.http.message(b"POST", _target(head.query, task, here), image, headers)
    return hop.send(message, done, request_id, link_ms)


@lru_cache(maxsize=1024)
def _target(query: Query, task: str, here: str) -> bytes:
    query = replace(query, task=task, via=(*query.via, here), **_FOR_THE_ENTRY)
    given = [f.name for f in fields(Query) if f.init and getattr(query, f.name) != f.default]
    values = {name: getattr(query, name) for name in given}
    for name in ("audited", "audited_tiles"):
        values[name] = [f"{variant}:{points:g}" for variant, points in getattr(query, name)]
    return b"/peer/infer?" + urlencode(values, doseq=True).encode()


def read_answer(hop: str, task: str, status: int, body: bytes) -> Answer | RequestError:
    try:
        content = orjson.loads(body) if status != NO_ANSWER else None
    except ValueError:
        content = None
    if not isinstance(content, dict):
        content = {}
    if status == 200 and (answer := Answer.from_peer(content)):
        return answer
    if "error" not in content and status == 413:
        return TooLargeForProxy(413, f"on the way to {hop}, {error_text(status, body)}")
    if "error" not in content or status == 401:
        kind = Unreachable if status == NO_ANSWER else CutOff
        return kind(f"cannot reach {hop}: {error_text(status, body)}")
    if content.get("cut_off"):
        return Unreachable(f"{hop} cannot reach a model for '{task}'")
    if status in _FINAL_STATUSES or status in (422, 503, 504):
        return RequestError(status, content.pop("error"), **content)
    return unavailable(f"{hop} could not take the request: {content['error']}")
