"""Saving when each node below was last seen.

Without this file, a restart would turn an `offline` node into one that was `never seen`.
"""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, FiniteFloat, ValidationError

from infida.node.status.directory import Directory, Entry
from infida.node.telemetry.logs import log
from infida_base import clock
from infida_base.files import replacing


class _Saved(BaseModel):
    version: Literal[1] = 1
    seen: dict[str, FiniteFloat]
    """Each time is in seconds since 1970."""


class LastSeenFile:
    def __init__(self, path: Path) -> None:
        self._path, self._failing = path, False

    def read(self) -> Directory:
        try:
            seen = _Saved.model_validate_json(self._path.read_bytes()).seen
        except FileNotFoundError:
            seen = {}
        except (OSError, ValidationError):
            log.warning("cannot read %s, which says when other nodes were last seen", self._path)
            seen = {}
        now, wall = clock.now(), clock.wall()
        return Directory({n: Entry(now - max(0, wall - t), 0, 0, None) for n, t in seen.items()})

    def write(self, entries: dict[str, Entry]) -> None:
        offset = clock.wall() - clock.now()
        saved = _Saved(seen={name: round(entry.made + offset) for name, entry in entries.items()})
        try:
            with replacing(self._path) as scratch:
                scratch.write_text(saved.model_dump_json())
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("cannot save %s: %s", self._path, error.strerror)
            self._failing = True
