"""Reading the one final response to a request from a connection's bytes (RFC 9112, 6.3)."""

import httptools

REQUEST_ID_HEADER = b"x-infida-request"
"""A node repeats this header of a request in its response."""
MAX_RESPONSE_BYTES = 16 << 20


class BadResponse(Exception):
    """The bytes are not a usable response. The connection must be closed."""


class ResponseReader:
    __slots__ = (
        "_complete",
        "_parser",
        "_sized",
        "body",
        "received_bytes",
        "request_id",
        "reusable",
        "status",
    )

    def __init__(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        self.reset()

    def reset(self) -> None:
        """Expect the response to a new request."""
        self.status = self.received_bytes = 0
        self.body = self.request_id = b""
        self._complete = self._sized = self.reusable = False

    def feed(self, data: bytes) -> bool:
        """Read more bytes, and return whether the final response is complete.

        Interim (1xx) responses are skipped.
        """
        self.received_bytes += len(data)
        if self.received_bytes > MAX_RESPONSE_BYTES:
            raise BadResponse("the answer is too large")
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self.reusable = False
            if not self._complete:
                raise BadResponse("the answer is not HTTP") from error
        return self._complete

    @property
    def ends_with_connection(self) -> bool:
        """Return whether the body has no stated length, so that it ends with the connection."""
        return self.status >= 200 and not self._sized

    def close(self) -> None:
        # The parser refers to this object, which would otherwise wait for a garbage collection.
        del self._parser

    # The parser calls these.

    def on_message_begin(self) -> None:
        if self._complete:
            raise BadResponse("bytes follow the response")

    def on_header(self, name: bytes, value: bytes) -> None:
        if (name := name.lower()) == b"content-length":
            self._sized = True
        elif name == REQUEST_ID_HEADER:
            self.request_id = value.strip()
        elif name == b"transfer-encoding":
            if value.strip().lower() != b"chunked":
                raise BadResponse("a transfer coding that we did not ask for")
            self._sized = True

    def on_headers_complete(self) -> None:
        self.status = self._parser.get_status_code()
        if self.status == 101 or self.status < 100:
            raise BadResponse("a change of protocol that we did not ask for")

    def on_body(self, chunk: bytes) -> None:
        self.body += chunk

    def on_message_complete(self) -> None:
        if self.status < 200:
            self.status, self.body, self.request_id, self._sized = 0, b"", b"", False
        else:
            self._complete, self.reusable = True, self._parser.should_keep_alive()
