"""Noticing that a cameras file has changed."""

from collections.abc import Sequence
from pathlib import Path

from infida.cameras.addresses import is_url, without_login
from infida.cameras.source import Source
from infida.cameras.sources import is_cameras_file, read_sources


class SourceList:
    """The sources that the command's arguments name at present."""

    def __init__(self, arguments: Sequence[str], task: str | None, fps: float) -> None:
        self._arguments = arguments
        self._task = task
        self._fps = fps
        self._read = self._seen = self._contents()

    @property
    def identity(self) -> str:
        """Return a text that is the same whenever this watcher is started again."""
        places = (
            without_login(a) if is_url(a) else str(Path(a).absolute()) for a in self._arguments
        )
        return "\n".join(sorted(places))

    @property
    def has_cameras_file(self) -> bool:
        return any(map(is_cameras_file, self._arguments))

    def read(self) -> list[Source]:
        """Return the current sources. Raise InputError if an argument or a file is not valid."""
        self._read = self._seen
        return read_sources(self._arguments, self._task, self._fps)

    def has_changed(self) -> bool:
        """Return whether a cameras file has changed since the last `read`.

        A change counts only when two calls in a row find the same content, so that a half-written
        file is not read.
        """
        before, self._seen = self._seen, self._contents()
        return before == self._seen and self._seen != self._read

    def _contents(self) -> list[bytes | None]:
        return [_bytes_of(Path(text)) for text in self._arguments if is_cameras_file(text)]


def _bytes_of(path: Path) -> bytes | None:
    try:
        # A pipe can be read only once.
        return path.read_bytes() if path.is_file() else None
    except OSError:
        return None
