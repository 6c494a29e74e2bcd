"""Downloading a model file from the next hop, in a way that leaves the link to requests."""

import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import httpx

from infida.node.peers.link import Link
from infida.node.peers.wire import DIGEST_HEADER
from infida_base import clock
from infida_base.http.transports import Transport

# The neighbour may have to fetch or build the file before it sends a byte.
_TIMEOUT = httpx.Timeout(120, connect=5)
# While requests use the link, the file comes in pieces that take about this long, with pauses.
_PIECE_SECONDS = 0.1
_SMALLEST_PIECE = 16_000
_QUIET_SECONDS = 2.0


def download(
    url: str,
    credentials: Callable[[], Mapping[str, str]],
    partial: Path,
    link: Link,
    make_room: Callable[[int], None],
) -> str | None:
    """Complete the file `partial`, and return the SHA-256 that the sender gave.

    This blocks, and raises httpx's errors. `make_room` gets the file's whole size before anything
    is written. `credentials` is called for each piece, because a proof holds only for minutes.
    """
    headers = {"accept-encoding": "identity"}
    piece, size = _SMALLEST_PIECE, None

    def busy() -> bool:
        return clock.now() < link.last_sent + _QUIET_SECONDS

    with httpx.Client(
        headers=headers, transport=Transport(), timeout=_TIMEOUT, trust_env=False
    ) as http:
        while True:
            have = partial.stat().st_size if partial.exists() else 0
            # An empty end of the range asks for all the rest of the file.
            last = have + piece - 1 if busy() else ""
            began = clock.now()
            asked = {**credentials(), "range": f"bytes={have}-{last}"}
            with http.stream("GET", url, headers=asked) as response:
                if response.status_code == 416:
                    partial.unlink(missing_ok=True)
                if not response.is_success:
                    response.read()
                    response.raise_for_status()
                is_part = response.status_code == 206
                if size is None:
                    whole = response.headers["content-range" if is_part else "content-length"]
                    make_room(size := int(whole.rpartition("/")[2]))
                with partial.open("ab" if is_part else "wb") as file:
                    for chunk in response.iter_raw():
                        file.write(chunk)
                        if is_part and not last and busy():
                            break
                    if file.tell() >= size or not is_part:
                        file.flush()
                        os.fsync(file.fileno())
                        digest: str | None = response.headers.get(DIGEST_HEADER)
                        return digest
            if last:
                seconds = clock.now() - began
                piece = max(round(piece * min(_PIECE_SECONDS / seconds, 4)), _SMALLEST_PIECE)
                time.sleep(min(seconds, _QUIET_SECONDS))
