"""A JSON file that a node reads when it starts, and replaces atomically while it runs.

A node works without these files, so a failure to read or save one is never raised. Each file's
schema has a `version`, and `docs/development.md` lists the formats.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import BaseModel, ValidationError

from infida.node.telemetry.logs import log
from infida_base.files import replacing

_Content = TypeVar("_Content", bound=BaseModel)


class SavedFile(Generic[_Content]):
    def __init__(
        self,
        path: Path,
        schema: type[_Content],
        cannot_read: str | None = None,
        cannot_save: str | None = None,
        to_json: Callable[[_Content], str] = BaseModel.model_dump_json,
    ) -> None:
        """`cannot_read` and `cannot_save` are the warnings to log. Without one, nothing is logged.

        They may contain `{path}`, `{error}` and `{reason}`. The reason is the error without the
        number and the path that the operating system adds.
        """
        self.path = path
        self.write_error = ""
        """This says why the last write failed. It is empty if that write worked."""
        self._schema, self._to_json = schema, to_json
        self._cannot_read, self._cannot_save = cannot_read, cannot_save

    def read(self) -> _Content | None:
        """Return the content, or None if the file is missing, unreadable or not valid."""
        try:
            return self._schema.model_validate_json(self._load())
        except FileNotFoundError:
            pass
        except OSError as error:
            self._warn(self._cannot_read, error)
        except ValidationError as error:
            self._on_invalid(error)
        return None

    def write(self, content: _Content) -> None:
        """Replace the file. Of several failures in a row, only the first is logged.

        This blocks until the file is on the disk.
        """
        try:
            self._store(self._to_json(content))
        except (OSError, TypeError, ValueError) as error:
            if not self.write_error:
                self._warn(self._cannot_save, error)
            self.write_error = getattr(error, "strerror", None) or repr(error)
        else:
            self.write_error = ""

    def _load(self) -> bytes:
        return self.path.read_bytes()

    def _store(self, text: str) -> None:
        with replacing(self.path) as scratch:
            scratch.write_text(text, encoding="utf-8")

    def _on_invalid(self, error: ValidationError) -> None:
        """Handle a file that does not match the schema. A subclass may do more than warn."""
        self._warn(self._cannot_read, error)

    def _warn(self, warning: str | None, error: Exception) -> None:
        if warning is not None:
            reason = error.strerror if isinstance(error, OSError) else error
            log.warning(warning.format(path=self.path, error=error, reason=reason))
