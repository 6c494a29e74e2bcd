"""What to watch: the command's arguments, and the YAML file that lists cameras."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

from pydantic import Field

from infida.cameras.addresses import escaped, is_url, public_name, without_secrets
from infida_base.document import Document, Location, Name, Section
from infida_base.errors import InputError

VERSION = 1
_RECORDING_SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".mpg")
_VARIABLE = re.compile(r"\$\{(\w+)\}")


@dataclass(frozen=True)
class Source:
    name: str
    address: str = field(repr=False)
    """A path or a URL. It may hold a password, so only `name` is ever shown."""
    task: str | None
    fps: float

    @property
    def is_device(self) -> bool:
        return not is_url(self.address) and Path(self.address).is_char_device()

    @property
    def is_file(self) -> bool:
        return not is_url(self.address) and not self.is_device

    @property
    def is_on_the_web(self) -> bool:
        return self.address.startswith(("http://", "https://"))

    @property
    def may_be_a_web_camera(self) -> bool:
        path = self.address.partition("?")[0].lower()
        return self.is_on_the_web and not path.endswith(_RECORDING_SUFFIXES)


class _Camera(Section):
    name: Name
    source: Annotated[str, Field(min_length=1, pattern=r"^[^\x00-\x1f]+$")]
    task: Name | None = None
    fps: Annotated[float, Field(ge=0.01, le=240)] | None = None


class _CamerasFile(Section):
    version: float = VERSION
    cameras: Annotated[tuple[_Camera, ...], Field(min_length=1)]


def read_sources(arguments: Sequence[str], task: str | None, fps: float) -> list[Source]:
    """`task` and `fps` apply where a file gives none. Every source gets a name of its own."""
    sources: dict[str, Source] = {}
    try:
        for text in arguments:
            if not is_url(text) and text.lower().endswith((".yaml", ".yml")):
                found = _read_file(Path(text), task, fps)
            else:
                address = _address(text, Path())
                name = public_name(text) if is_url(text) else Path(address).name
                found = [Source(name, address, task, fps)]
            for source in found:
                names = (source.name + f"-{n}" * (n > 1) for n in range(1, len(sources) + 2))
                name = next(name for name in names if name not in sources)
                sources[name] = replace(source, name=name)
    except InputError as error:
        raise InputError(without_secrets(str(error))) from None
    return [*sources.values()]


def _address(text: str, folder: Path) -> str:
    if is_url(text):
        return escaped(text)
    path = folder / os.path.expanduser(text)  # noqa: PTH111 (Path's own raises for ~nobody)
    if text.isdecimal() and not os.path.exists(path):  # noqa: PTH110 (Path's own raises too)
        path = Path(f"/dev/video{text}")
    if not os.path.exists(path):  # noqa: PTH110
        raise InputError(
            f"there is no file {path} to watch; give a video file, a URL that starts with rtsp "
            "or http, or a local camera such as /dev/video0"
        )
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the videos in it, as in {path}/*.mp4")
    return str(path)


def _read_file(path: Path, task: str | None, fps: float) -> list[Source]:
    document, sources = Document(path, quotes_values=False), list[Source]()
    for position, camera in enumerate(document.parse(_CamerasFile, VERSION).cameras):
        at: Location = ("cameras", position)
        if any(other.name == camera.name for other in sources):
            raise document.error((*at, "name"), f"'{camera.name}' is used twice; change one")
        if is_url(camera.name):
            raise document.error((*at, "name"), "a name is shown to others, so it cannot be a URL")
        try:
            address = _address(_VARIABLE.sub(_value_of, camera.source), path.parent)
        except InputError as error:
            raise document.error((*at, "source"), str(error)) from None
        sources.append(Source(camera.name, address, camera.task or task, camera.fps or fps))
    return sources


def _value_of(variable: re.Match[str]) -> str:
    if (value := os.environ.get(variable[1])) is None:
        raise InputError(f"the environment variable {variable[1]} is not set")
    before, after = variable.string[: variable.start()], variable.string[variable.end() :]
    # A user name or a password is taken letter for letter, whatever signs it holds.
    return quote(value, safe=":") if is_url(before) and "@" in after else value
