"""Asking a peer about health, with a time limit."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from pydantic import ValidationError

from infida.node.exchange.errors import RequestError
from infida.node.peers.peer import Peer, error_text
from infida.node.status.messages import STATUS, Status

_Answer = TypeVar("_Answer")


class NoAnswer(Exception):
    """The peer gave no usable answer. The exception's text says why."""


def is_earlier_release(peer: Peer) -> bool:
    """Return whether the peer runs release 0.1.0, which takes no summaries and gives no view."""
    return peer.advert is not None and peer.advert.node is None


async def ask(
    peer: Peer, path: bytes, body: bytes, read: Callable[[bytes], _Answer], seconds: float
) -> _Answer:
    message = peer.http.message(b"POST" if body else b"GET", path, body)
    try:
        async with asyncio.timeout(seconds):
            status, answer = await peer.request(message)
        if status != 200:
            raise NoAnswer(error_text(status, answer))
        return read(answer)
    except TimeoutError as error:
        raise NoAnswer(f"no answer within {seconds:.2g} s") from error
    except (ValidationError, RequestError) as error:
        raise NoAnswer("its answer cannot be read") from error


async def status_of(peer: Peer, seconds: float, nonce: str | None = None) -> Status:
    """Ask the peer for its own status. Every release answers this request."""
    path = b"/peer/status" + (f"?nonce={nonce}".encode() if nonce else b"")
    status: Status = await ask(peer, path, b"", STATUS.validate_json, seconds)
    if status.get("node", peer.name) != peer.name:
        raise NoAnswer(f"{status['node']} answers at its address")
    return {"events": [], **status}
