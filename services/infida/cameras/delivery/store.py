"""The events that wait for one receiver, in a SQLite file under `INFIDA_HOME`.

The file also has the events that are *owed*: an `exited` for each stay in a zone that goes on.
They are sent if their watcher dies before it can end those stays.
Release 0.2.0 ignores that table and the column `owner`, so the format is still version 1.
"""

import contextlib
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from infida.cameras.delivery.marks import events_folder, short_hash
from infida_base.errors import InputError
from infida_base.progress import note

VERSION = 1
_SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    CREATE TABLE IF NOT EXISTS events (
        position INTEGER PRIMARY KEY AUTOINCREMENT, topic TEXT NOT NULL, body TEXT NOT NULL
    );
    CREATE TABLE IF NOT EXISTS owed (
        run TEXT NOT NULL, camera TEXT NOT NULL,
        topic TEXT NOT NULL, body TEXT NOT NULL, owner TEXT NOT NULL
    );
    PRAGMA user_version = {VERSION};
"""
_COLUMNS = "topic, body, owner"
NEWS_TOPIC = "camera"
"""The topic of an event about the camera itself ends with this."""


@dataclass(frozen=True)
class Message:
    topic: str
    """The MQTT topic. For a webhook it is empty, or `NEWS_TOPIC`."""
    body: str
    owner: str = ""
    """This identifies the camera and its watcher. Release 0.2.0 left it empty."""
    position: int | None = None
    """The message's position in the file, or None if the message waits in memory."""


@dataclass(frozen=True)
class Owed:
    run: str
    camera: str
    messages: Sequence[Message]


def store_path(kind: str, receiver: str) -> Path:
    return events_folder() / f"{kind}-{short_hash(receiver)}.sqlite"


class EventStore:
    """A queue of at most `most` events, which threads and processes may share.

    While the file cannot be written, as on a full disk, new events wait in memory.
    """

    def __init__(self, path: Path, most: int) -> None:
        self.path = path
        self._most = most
        self._lock = threading.Lock()
        self._unsaved: deque[Message] = deque()
        self._unsaved_owed: dict[tuple[str, str], Sequence[Message]] = {}
        self._warned = False
        self._file: sqlite3.Connection | None = None
        with self._lock:
            self._save()

    def add(self, messages: Sequence[Message], owed: Owed | None = None) -> list[Message]:
        """Add the messages, and in the same step replace what one camera owes.

        Return the oldest events that were dropped to make room, if any.
        """
        with self._lock:
            self._unsaved += messages
            if owed is not None:
                self._unsaved_owed[owed.run, owed.camera] = owed.messages
            dropped = self._save()
            while len(self._unsaved) > self._most:
                dropped.append(self._unsaved.popleft())
            return dropped

    def release_owed(self, has_ended: Callable[[str], bool]) -> None:
        """Queue what the runs that have ended still owe."""
        with self._lock:
            for run in filter(
                has_ended, [row[0] for row in self._read("SELECT DISTINCT run FROM owed")]
            ):
                owed = "FROM owed WHERE run = ?"
                copy = f"INSERT INTO events ({_COLUMNS}) SELECT {_COLUMNS} {owed} ORDER BY rowid"
                self._write([copy, f"DELETE {owed}"], [run])

    def oldest(self, but: Collection[str] = ()) -> Message | None:
        """Return the oldest message whose topic is not in `but`."""
        others = f"WHERE topic NOT IN ({', '.join('?' * len(but))})"
        with self._lock:
            if found := self._messages(f"{others} ORDER BY position LIMIT 1", [*but]):
                return found[0]
            return next((each for each in self._unsaved if each.topic not in but), None)

    def saved(self) -> list[Message]:
        with self._lock:
            return self._messages("ORDER BY position")

    def remove(self, *messages: Message) -> None:
        """Remove messages that `oldest` or `saved` has returned."""
        with self._lock:
            if saved := [[each.position] for each in messages if each.position is not None]:
                self._write(["DELETE FROM events WHERE position = ?"], *saved)
            for message in (each for each in messages if each.position is None):
                if message in self._unsaved:
                    self._unsaved.remove(message)
                else:
                    # It was read from memory, and has been saved to the file since then.
                    self._write(["DELETE FROM events WHERE body = ?"], [message.body])

    def counts(self) -> tuple[int, int]:
        """Return the number of events in the file and the number in memory."""
        with self._lock:
            return sum(row[0] for row in self._read("SELECT count(*) FROM events")), len(
                self._unsaved
            )

    def close(self) -> None:
        with self._lock:
            self._close()

    def _messages(self, which: str, values: Sequence[object] = ()) -> list[Message]:
        rows = self._read(f"SELECT {_COLUMNS}, position FROM events {which}", values)
        return [Message(*row) for row in rows]

    def _write(self, statements: Sequence[str], *rows: Sequence[object]) -> None:
        if (file := self._file) is not None:
            try:
                with file:
                    for statement in statements:
                        file.executemany(statement, rows)
            except sqlite3.Error as error:
                self._failed(error)

    def _read(self, query: str, values: Sequence[object] = ()) -> list[Any]:
        try:
            return self._file.execute(query, values).fetchall() if self._file else []
        except sqlite3.Error as error:
            self._failed(error)
            return []

    def _save(self) -> list[Message]:
        try:
            file = self._file = self._file or self._open()
            with file:
                rows = [(each.topic, each.body, each.owner) for each in self._unsaved]
                file.executemany(f"INSERT INTO events ({_COLUMNS}) VALUES (?, ?, ?)", rows)
                for key, messages in self._unsaved_owed.items():
                    file.execute("DELETE FROM owed WHERE run = ? AND camera = ?", key)
                    owed = [(*key, each.topic, each.body, each.owner) for each in messages]
                    file.executemany("INSERT INTO owed VALUES (?, ?, ?, ?, ?)", owed)
                dropped = self._drop_oldest(file)
        except (sqlite3.Error, OSError) as error:
            self._failed(error)
            return []
        self._unsaved.clear()
        self._unsaved_owed.clear()
        self._warned = False
        return dropped

    def _drop_oldest(self, file: sqlite3.Connection) -> list[Message]:
        # Later events may have been sent past earlier ones, so positions do not give the count.
        too_many = max(file.execute("SELECT count(*) FROM events").fetchone()[0] - self._most, 0)
        oldest = "FROM events ORDER BY position LIMIT ?"
        dropped = file.execute(f"SELECT {_COLUMNS} {oldest}", [too_many]).fetchall()
        file.execute(f"DELETE FROM events WHERE position IN (SELECT position {oldest})", [too_many])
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
            with file:
                # Another watcher may be adding the column at the same time.
                file.execute("BEGIN IMMEDIATE")
                if "owner" not in (row[1] for row in file.execute("PRAGMA table_info(events)")):
                    file.execute("ALTER TABLE events ADD COLUMN owner TEXT NOT NULL DEFAULT ''")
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
