"""Recognising an inference request by its head.

Clients and neighbours send the same few heads over and over, but for the length. So a head is
parsed and checked once, and then looked up by its bytes.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

import httptools

from infida.api.access import Access
from infida.api.gateway import HOT_PATHS, read_terms
from infida.node.admission import Terms
from infida.node.errors import RequestError
from infida.node.query import Query, parse_query

LONGEST_HEAD = 2048
_REMEMBERED = 2048
_HOT_PATHS = {path.encode() for path in HOT_PATHS}
_FRAMING = frozenset({b"content-length", b"transfer-encoding", b"expect", b"upgrade"})
_LENGTH = re.compile(rb"\r\n(?i:content-length): (\d{1,7})(?=\r\n)")


@dataclass(slots=True)
class Head:
    query: Query
    from_peer: bool
    terms: Terms
    body_bytes: int = 0


class _Parsed:
    def __init__(self, head: bytes) -> None:
        self.url, self.headers = b"", dict[bytes, bytes]()
        self.plain = False
        self._parser = httptools.HttpRequestParser(self)
        try:
            self._parser.feed_data(head)
        finally:
            del self._parser

    def on_url(self, url: bytes) -> None:
        self.url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.lower()] = value.rstrip()

    def on_headers_complete(self) -> None:
        parser = self._parser
        self.plain = (
            parser.get_method() == b"POST"
            and parser.get_http_version() == "1.1"
            and parser.should_keep_alive()
            and _FRAMING.isdisjoint(self.headers)
        )


class Heads(dict[bytes, Head | None]):
    """Maps a head's bytes to None unless it is that of a valid and allowed inference request."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._of_any_length = lru_cache(_REMEMBERED)(self._read)

    def __missing__(self, text: bytes) -> Head | None:
        if (length := _LENGTH.search(text)) is None:
            return None
        if (head := self._of_any_length(text[: length.start()] + text[length.end() :])) is None:
            return None
        if len(self) == _REMEMBERED:
            self.clear()
        head = self[text] = Head(head.query, head.from_peer, head.terms, int(length[1]))
        return head

    def _read(self, without_length: bytes) -> Head | None:
        try:
            parsed = _Parsed(without_length)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            return None
        path, _, query_string = parsed.url.partition(b"?")
        if not parsed.plain or path not in _HOT_PATHS:
            return None
        from_peer = path.startswith(b"/peer/")
        try:
            if from_peer:
                self._access.require_peer(parsed.headers)
            else:
                self._access.require_client(parsed.headers)
            query = parse_query(query_string, from_peer)
            return Head(query, from_peer, read_terms(query, parsed.headers, from_peer))
        except RequestError:
            return None
