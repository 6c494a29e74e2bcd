"""Telling whether the watcher that wrote something still runs. Each run holds a lock."""

import contextlib
import uuid
from pathlib import Path

from filelock import FileLock, Timeout

from infida.cameras.delivery.marks import events_folder


class Run:
    def __init__(self) -> None:
        self.name = uuid.uuid4().hex
        self._lock = FileLock(_path(self.name), thread_local=False)
        # Without a folder, nothing that this run owes is saved either.
        with contextlib.suppress(OSError):
            events_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock.acquire()

    def end(self) -> None:
        self._lock.release()
        with contextlib.suppress(OSError):
            _path(self.name).unlink()


def has_ended(run: str) -> bool:
    """A lock works between containers that share the folder, where a process number does not."""
    try:
        with FileLock(_path(run), blocking=False):
            _path(run).unlink(missing_ok=True)
    except (Timeout, OSError):
        return False
    return True


def _path(run: str) -> Path:
    return events_folder() / f"run-{run}.lock"
