"""Just enough of protobuf's wire format to look into a large file without reading its weights."""

from collections.abc import Iterator
from typing import IO, NamedTuple

_VARINT = 0
_WITH_LENGTH = 2


class Field(NamedTuple):
    file: IO[bytes]
    number: int
    tag_at: int
    start: int
    value: int
    """For a number, this is its value. For any other field, it is the length of the content."""

    def read(self) -> bytes:
        self.file.seek(self.start)
        return self.file.read(self.value)

    def find(self, number: int, *deeper: int) -> list["Field"]:
        """Return this message's fields that have this number.

        With `deeper`, go on into those fields by each further number, and return the innermost.
        """
        found = [field for field in self._parts() if field.number == number]
        return [inner for field in found for inner in field.find(*deeper)] if deeper else found

    def _parts(self) -> Iterator["Field"]:
        position = self.start
        while position < self.start + self.value:
            self.file.seek(position)
            number, kind = divmod(_read_varint(self.file), 8)
            if kind not in (_VARINT, _WITH_LENGTH):
                raise ValueError("an unusual protobuf field")
            value = _read_varint(self.file)
            start = self.file.tell()
            yield Field(self.file, number, position, start, value)
            position = start + value if kind == _WITH_LENGTH else start


def whole(file: IO[bytes]) -> Field:
    return Field(file, 0, 0, 0, file.seek(0, 2))


def tag(number: int) -> bytes:
    """Return the tag of a field that holds a message, a text or bytes."""
    return _varint(number << 3 | _WITH_LENGTH)


def encoded(number: int, *values: int | str | bytes) -> bytes:
    """Return the bytes of one field for each value, all with this number."""
    contents = (value.encode() if isinstance(value, str) else value for value in values)
    return b"".join(
        _varint(number << 3) + _varint(each)
        if isinstance(each, int)
        else tag(number) + _varint(len(each)) + each
        for each in contents
    )


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _varint(value >> 7)


def _read_varint(file: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = file.read(1)[0]
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return value
