"""Small files under `INFIDA_HOME/events` that say something about a camera after a restart."""

import contextlib
import hashlib
from pathlib import Path

from infida_base.files import home


def events_folder() -> Path:
    return home() / "events"


def short_hash(*parts: object) -> str:
    """Addresses may hold a token, so a file's name has only a hash of them."""
    return hashlib.sha256("/".join(map(str, parts)).encode(errors="replace")).hexdigest()[:16]


class Mark:
    def __init__(self, name: str) -> None:
        self.path = events_folder() / name

    @property
    def text(self) -> str | None:
        """Return None if the mark is not set."""
        with contextlib.suppress(OSError, ValueError):
            return self.path.read_text()
        return None

    def set(self, text: str | None = "") -> str:
        """None removes the mark. Return the reason if that fails, and else an empty string."""
        try:
            if text is None:
                self.path.unlink(missing_ok=True)
            elif text != self.text:
                self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self.path.write_text(text)
        except OSError as error:
            return str(error.strerror)
        return ""
