"""Changing a few values of a network file, and leaving every other character as it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from infida.network.loading import PRESETS, load_network
from infida.network.schema import VERSION, NetworkSpec
from infida_base.document import Document
from infida_base.errors import InputError
from infida_base.files import read_text
from infida_base.yaml_editing import YamlEditor, editing_lock


class NetworkEditor:
    """Each change is made to the text and to `_values`, and the two must agree in the end."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.network = load_network(path)
        self._file = YamlEditor(path, read_text(path))
        self.written = Document(path).parse(NetworkSpec, VERSION)
        """This is the file as it is. In `network`, empty settings have been given a meaning."""
        self._values = self.written.model_dump(mode="json")

    def add_entry(self, section: str, entry: dict[str, Any]) -> None:
        self._values.setdefault(section, []).append(entry)
        self._file.append((section,), entry)

    def set_value(self, section: str, position: int, key: str, value: object) -> None:
        self._values[section][position][key] = value
        self._file.set((section, position, key), value)

    def add_to_list(self, section: str, position: int, key: str, value: str) -> None:
        entry = self._values[section][position]
        entry[key] = [*entry.get(key, ()), value]
        location = (section, position, key)
        if self._file.is_list(location):
            self._file.append(location, value)
        else:
            self._file.set(location, entry[key])

    def save(self) -> None:
        self._file.save(self._is_as_intended)

    def _is_as_intended(self, scratch: Path) -> bool:
        load_network(scratch, self.network.catalog)
        saved = Document(scratch).parse(NetworkSpec, VERSION)
        return saved == NetworkSpec.model_validate(self._values)


@contextmanager
def editing(source: str) -> Iterator[NetworkEditor]:
    """Yield an editor, and save if the block succeeds. Other processes wait for the lock."""
    if source in PRESETS:
        raise InputError(f"the preset '{source}' cannot change; copy {PRESETS[source]} first")
    path = Path(source)
    with editing_lock(path, "network"):
        editor = NetworkEditor(path)
        yield editor
        editor.save()
