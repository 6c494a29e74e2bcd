"""The events that wait for one receiver, in a SQLite file under `INFIDA_HOME`."""

import contextlib
import hashlib
import sqlite3
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from infida_base.errors import InputError
from infida_base.files import home
from infida_base.progress import note

VERSION = 1
_SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    CREATE TABLE IF NOT EXISTS events (
        position INTEGER PRIMARY KEY AUTOINCREMENT, topic TEXT NOT NULL, body TEXT NOT NULL
    );
    PRAGMA user_version = {VERSION};
"""


@dataclass(frozen=True)
class Message:
    topic: str
    """The MQTT topic. It is empty for a webhook."""
    body: str
    position: int | None = None
    """The message's position in the file, or None if the message waits in memory."""


def store_path(kind: str, receiver: str) -> Path:
    """Return the path of a receiver's store.

    The receiver's address may hold a token, so the file name holds only a hash of it.
    """
    return home() / "events" / f"{kind}-{hashlib.sha256(receiver.encode()).hexdigest()[:16]}.sqlite"


class EventStore:
    """A queue of at most `most` events, which threads and processes may share.

    While the file cannot be written, as on a full disk, new events wait in memory.
    """

    def __init__(self, path: Path, most: int) -> None:
        self.path = path
        self._most = most
        self._lock = threading.Lock()
        self._unsaved: deque[Message] = deque()
        self._warned = False
        self._file: sqlite3.Connection | None = None
        with self._lock:
            self._save()

    def add(self, messages: Sequence[Message]) -> list[Message]:
        """Add the messages. Return the oldest events that were dropped to make room, if any."""
        with self._lock:
            self._unsaved += messages
            dropped = self._save()
            while len(self._unsaved) > self._most:
                dropped.append(self._unsaved.popleft())
            return dropped

    def oldest(self) -> Message | None:
        with self._lock:
            rows = self._read("SELECT topic, body, position FROM events ORDER BY position LIMIT 1")
            return Message(*rows[0]) if rows else next(iter(self._unsaved), None)

    def remove(self, message: Message) -> None:
        """Remove a message that `oldest` has returned."""
        with self._lock:
            if self._unsaved and self._unsaved[0] is message:
                self._unsaved.popleft()
            elif self._file is not None:
                self._delete(self._file, message)

    def counts(self) -> tuple[int, int]:
        """Return the number of events in the file and the number in memory."""
        with self._lock:
            return len(self._read("SELECT position FROM events")), len(self._unsaved)

    def close(self) -> None:
        with self._lock:
            self._close()

    def _delete(self, file: sqlite3.Connection, message: Message) -> None:
        # A message that was read from memory may have been saved to the file since then.
        key = "body" if message.position is None else "position"
        try:
            with file:
                file.execute(f"DELETE FROM events WHERE {key} = ?", [getattr(message, key)])
        except sqlite3.Error as error:
            self._failed(error)

    def _read(self, query: str) -> list[tuple[str, str, int]]:
        try:
            return self._file.execute(query).fetchall() if self._file else []
        except sqlite3.Error as error:
            self._failed(error)
            return []

    def _save(self) -> list[Message]:
        try:
            file = self._file = self._file or self._open()
            with file:
                rows = [(message.topic, message.body) for message in self._unsaved]
                file.executemany("INSERT INTO events (topic, body) VALUES (?, ?)", rows)
                too_old = "FROM events WHERE position <= (SELECT max(position) FROM events) - ?"
                dropped = file.execute(f"SELECT topic, body {too_old}", [self._most]).fetchall()
                file.execute(f"DELETE {too_old}", [self._most])
        except (sqlite3.Error, OSError) as error:
            self._failed(error)
            return []
        self._unsaved.clear()
        self._warned = False
        return [Message(*row) for row in dropped]

    def _open(self) -> sqlite3.Connection:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            file = sqlite3.connect(self.path, timeout=10, check_same_thread=False)
            stack.callback(file.close)
            if (version := file.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise InputError(
                    f"{self.path} is at version {version}, and this release reads {VERSION}; "
                    "upgrade infida, or move the file away"
                )
            file.executescript(_SCHEMA)
            stack.pop_all()
        return file

    def _failed(self, error: Exception) -> None:
        """Close the file after an error, and warn. The next event opens the file again."""
        self._close()
        if getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            with contextlib.suppress(OSError):
                aside = self.path.replace(self.path.with_suffix(".damaged"))
                note(f"warning: the events in {aside} cannot be read; starting a new file")
                return
        if not self._warned:
            self._warned = True
            reason = getattr(error, "strerror", error)
            note(f"warning: cannot write {self.path} ({reason}); events wait in memory only")

    def _close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
