"""Recognising the head of a request that the fast path can serve.

Clients and peers send the same few heads again and again, apart from the length. So each head is
parsed and shown to the gateway once, and afterwards looked up by its bytes.
"""

import re
from functools import lru_cache
from typing import NamedTuple

import httptools

from infida.api.gateway import FastRoute, Gateway

MAX_HEAD_BYTES = 2048
_CACHE_SIZE = 2048
_FRAMING = frozenset({b"content-length", b"transfer-encoding", b"expect", b"upgrade"})
_LENGTH = re.compile(rb"\r\n(?i:content-length): (\d{1,7})(?=\r\n)")
_CHUNKED = re.compile(rb"\r\n(?i:transfer-encoding: chunked)(?=\r\n)")
_EXPECT = re.compile(rb"\r\n(?i:expect: 100-continue)(?=\r\n)")
REQUEST_ID = re.compile(rb"\r\n[Xx]-[Ii]nfida-[Rr]equest: ([0-9a-f]{16})(?=\r\n)")
"""This line differs in every forwarded request, so it is cut out before the head is looked up."""


class _ParsedHead:
    def __init__(self, head: bytes) -> None:
        self.url, self.headers = b"", dict[bytes, bytes]()
        self.is_simple_post = False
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
        self.is_simple_post = (
            parser.get_method() == b"POST"
            and parser.get_http_version() == "1.1"
            and parser.should_keep_alive()
            and _FRAMING.isdisjoint(self.headers)
        )


class KnownHead(NamedTuple):
    route: FastRoute
    body_bytes: int | None
    """This is None for a chunked body. Only a client that asks first may have one here."""
    asks_first: bool
    """This is true if the client waits for `100 Continue` before it sends the body."""


class HeadCache(dict[bytes, KnownHead | None]):
    """Maps a head's bytes to what they mean, or to None if the request needs ASGI."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._route_for = lru_cache(_CACHE_SIZE)(self._parse)
        gateway.on_rights_changed += [self.clear, self._route_for.cache_clear]

    def __missing__(self, head: bytes) -> KnownHead | None:
        rest, asks_first = _EXPECT.subn(b"", head, count=1)
        length = _LENGTH.search(rest)
        framing = length or (_CHUNKED.search(rest) if asks_first else None)
        if framing is None:
            return None
        if (route := self._route_for(rest[: framing.start()] + rest[framing.end() :])) is None:
            return None
        if len(self) == _CACHE_SIZE:
            self.clear()
        known = self[head] = KnownHead(route, int(length[1]) if length else None, bool(asks_first))
        return known

    def _parse(self, head_without_framing: bytes) -> FastRoute | None:
        try:
            parsed = _ParsedHead(head_without_framing)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            return None
        if not parsed.is_simple_post:
            return None
        path, _, query_string = parsed.url.partition(b"?")
        return self._gateway.fast_route(path.decode("latin-1"), query_string, parsed.headers)
