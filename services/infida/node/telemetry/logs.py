"""A node's log: one line an event, for people or as JSON."""

import contextlib
import json
import logging
import os
import queue
import threading
import time
from datetime import UTC, datetime

log = logging.getLogger("infida")

_BACKLOG = 10_000


class _Lines(logging.Formatter):
    def __init__(self, node: str, as_json: bool) -> None:
        super().__init__()
        self._node, self._as_json = node, as_json

    def format(self, record: logging.LogRecord) -> str:
        message, level = super().format(record), record.levelname.lower()
        if self._as_json:
            when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
            line = {"time": when, "level": level, "node": self._node, "message": message}
            return json.dumps(line | getattr(record, "fields", {}))
        flag = "" if record.levelno <= logging.INFO else f"{level}: "
        return f"{self.formatTime(record, '%H:%M:%S')} {self._node:<10} {flag}{message}"


class _NonBlockingHandler(logging.Handler):
    """Writes from a thread and drops lines when full, so a stalled reader never stalls serving."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str] = queue.Queue(_BACKLOG)
        threading.Thread(target=self._write, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(self.format(record))

    def flush(self) -> None:
        deadline = time.monotonic() + 0.5  # noqa: TID251
        while self._lines.unfinished_tasks and time.monotonic() < deadline:  # noqa: TID251
            time.sleep(0.005)

    def _write(self) -> None:
        while True:
            line = self._lines.get()
            # Each line gets one write, so the lines of nodes that share a terminal do not mix.
            with contextlib.suppress(OSError):
                os.write(2, f"{line}\n".encode(errors="replace"))
            self._lines.task_done()


def configure(node: str, as_json: bool, level: str) -> None:
    handler = _NonBlockingHandler()
    handler.setFormatter(_Lines(node, as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(level.upper())
