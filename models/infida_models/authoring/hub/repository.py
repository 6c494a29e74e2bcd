"""Reading a model's files, on Hugging Face or in a folder. None of them is ever run."""

import contextlib
import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import onnx
import yaml
from google.protobuf.message import DecodeError

from infida_base.errors import InputError
from infida_base.files import read_text, refuse_failed_download
from infida_models.storage import hub

CONFIG = "config.json"
_SOURCE = re.compile(r"(\w[\w.-]*(?:/\w[\w.-]*)?)(?:@(\S+))?", re.ASCII)
_USUAL_ONNX = ("model.onnx", "onnx/model.onnx")


@dataclass(frozen=True)
class Repository:
    source: str
    """This is `hf:OWNER/NAME`, or the path of the folder."""
    stem: str
    folder: Path
    names: tuple[str, ...]
    revision: str | None = None
    """This is the commit of a repository on Hugging Face. A folder has none."""

    def file(self, name: str) -> Path:
        if self.revision is None:
            return self.folder / name
        return hub.cached_file(self.source.removeprefix(hub.PREFIX), self.revision, name)

    def settings(self, name: str) -> dict[str, Any]:
        """Return the content of a JSON file, or an empty dict if there is no such file."""
        if name not in self.names:
            return {}
        try:
            content = json.loads(read_text(self.file(name)))
        except json.JSONDecodeError as error:
            refuse_failed_download(self.file(name), name)
            raise InputError(f"{name}, line {error.lineno}: {error.msg}") from error
        if not isinstance(content, dict):
            raise InputError(f"{name} should hold one JSON object")
        return content

    def licence(self) -> str | None:
        """Return the licence that the YAML block at the top of the model card names."""
        if "README.md" not in self.names:
            return None
        with contextlib.suppress(InputError, IndexError, yaml.YAMLError, AttributeError):
            card = yaml.safe_load(read_text(self.file("README.md")).split("---\n")[1])
            named = card.get("license_name") or card.get("license")
            text = ", ".join(map(str, named)) if isinstance(named, list) else str(named or "")
            return " ".join(text.split())[:100] or None
        return None

    def onnx_name(self) -> str | None:
        found = [name for name in self.names if name.lower().endswith(".onnx")]
        if usual := [name for name in _USUAL_ONNX if name in found]:
            return usual[0]
        if len(found) > 1:
            raise InputError(
                f"it has several ONNX files and no model.onnx ({', '.join(found[:6])}); put the "
                "one that you want and the JSON files into a folder, and import that"
            )
        return found[0] if found else None

    def copy_onnx(self, name: str, folder: Path) -> Path:
        """Copy the ONNX file and its external data into `folder`, and return the copy's path.

        A copy is needed because the hub's cache holds links, which ONNX refuses to follow.
        """
        refuse_failed_download(self.file(name), name)
        model = Path(shutil.copyfile(self.file(name), folder / "downloaded.onnx"))
        for location in _external_files(model):
            beside = (PurePosixPath(name).parent / location).as_posix()
            if beside not in self.names or PurePosixPath(location).is_absolute():
                raise InputError(f"{name} keeps its weights in {location}, which is missing")
            (folder / location).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.file(beside), folder / location)
        return model


def is_repository(source: str) -> bool:
    return source.startswith(hub.PREFIX) or Path(source).is_dir()


def open_repository(source: str) -> Repository:
    if not source.startswith(hub.PREFIX):
        folder = Path(source)
        return Repository(source, folder.resolve().name, folder, _names_in(folder))
    if not (match := _SOURCE.fullmatch(source.removeprefix(hub.PREFIX))):
        raise InputError("this should look like hf:OWNER/NAME or hf:OWNER/NAME@REVISION")
    name = match[1]
    folder = hub.cached_file(name, match[2] or "main", CONFIG).parent
    # Without the hub, the files in its cache may be enough.
    names = hub.file_names(name, folder.name) or _names_in(folder)
    return Repository(hub.PREFIX + name, name.rpartition("/")[2], folder, names, folder.name)


def _names_in(folder: Path) -> tuple[str, ...]:
    paths = (path for pattern in ("*", "*/*", "onnx/*/*") for path in folder.glob(pattern))
    return tuple(sorted(path.relative_to(folder).as_posix() for path in paths if path.is_file()))


def _external_files(model: Path) -> set[str]:
    try:
        graph = onnx.load(model, "protobuf", load_external_data=False).graph
    except DecodeError:  # The import says what is wrong with the file.
        return set()
    constants = (attribute.t for node in graph.node for attribute in node.attribute)
    entries = (entry for each in (*graph.initializer, *constants) for entry in each.external_data)
    return {entry.value for entry in entries if entry.key == "location"}
