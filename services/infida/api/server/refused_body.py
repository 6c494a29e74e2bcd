"""Passing over the body of a request that has already been refused, so that the next can follow.

A client that asked first, with `Expect: 100-continue`, may end a chunked body without any data.
Other clients send the whole body all the same.
"""

import re

_LONGEST_LINE = 4096
_EMPTY_BODY = b"0\r\n\r\n"
_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]{1,8})(?:[ \t]*;[^\r\n]*)?")


class BadChunk(Exception):
    """The bytes are not a chunked body, so nobody knows where the next request starts."""


class RefusedBody:
    __slots__ = ("_in_trailer", "_is_chunked", "_is_untouched", "_line", "_missing")

    def __init__(self, size: int | None) -> None:
        """`size` is None for a chunked body."""
        self._is_chunked, self._missing = size is None, size or 0
        self._line, self._in_trailer = b"", False
        self._is_untouched = size is None
        """This is true while the next bytes start a chunked body.

        In a flood, nearly all such bodies are empty.
        """

    def skip(self, data: bytes) -> bytes | None:
        """Return the bytes that follow the body, or None while the body goes on.

        Raise BadChunk if a chunked body is not valid.
        """
        if self._is_untouched and data.startswith(_EMPTY_BODY):
            return data[len(_EMPTY_BODY) :]
        if data:
            self._is_untouched = False
        if self._line:
            data, self._line = self._line + data, b""
        position = 0
        while True:
            position += self._missing
            self._missing = max(0, position - len(data))
            if self._missing:
                return None
            if not self._is_chunked:
                return data[position:]
            end = data.find(b"\r\n", position, position + _LONGEST_LINE)
            if end < 0:
                self._line = data[position:]
                if len(self._line) >= _LONGEST_LINE:
                    raise BadChunk
                return None
            line, position = data[position:end], end + 2
            if self._in_trailer:
                self._is_chunked = bool(line)
            elif not (size := _size_in(line)):
                self._in_trailer = True
            else:
                # A line break follows the chunk's data.
                self._missing = size + 2


def _size_in(line: bytes) -> int:
    if (match := _CHUNK_SIZE.fullmatch(line)) is None:
        raise BadChunk
    return int(match[1], 16)
