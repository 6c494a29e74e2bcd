"""Saving when each node below was last seen.

Without this file, a restart would turn an `offline` node into one that was `never seen`.
"""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, FiniteFloat

from infida.node.config.saved_file import SavedFile
from infida.node.status.directory import Directory, Entry
from infida_base import clock


class _Saved(BaseModel):
    version: Literal[1] = 1
    seen: dict[str, FiniteFloat]
    """Each time is in seconds since 1970."""


class LastSeenFile:
    def __init__(self, path: Path) -> None:
        self._file = SavedFile(
            path,
            _Saved,
            cannot_read="cannot read {path}, which says when other nodes were last seen",
            cannot_save="cannot save {path}: {reason}",
        )

    def read(self) -> Directory:
        saved = self._file.read()
        seen = saved.seen if saved else {}
        now, wall = clock.now(), clock.wall()
        return Directory({n: Entry(now - max(0, wall - t), 0, 0, None) for n, t in seen.items()})

    def write(self, entries: dict[str, Entry]) -> None:
        offset = clock.wall() - clock.now()
        seen = {name: round(entry.made + offset) for name, entry in entries.items()}
        self._file.write(_Saved(seen=seen))
