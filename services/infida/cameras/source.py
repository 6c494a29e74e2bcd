"""What to watch: a source, and its address as a person writes it."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from infida.cameras.addresses import escaped, is_url
from infida.cameras.scene.shapes import Layout
from infida_base.errors import InputError

FROZEN_SECONDS = 120.0
"""This is longer than the time between two key frames of a camera that saves bytes."""
_RECORDING_SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".mpg")


@dataclass(frozen=True)
class Source:
    name: str
    address: str = field(repr=False)
    """A path or a URL. It may hold a password, so only `name` is ever shown."""
    task: str | None
    fps: float
    layout: Layout = field(default_factory=Layout)
    transport: Literal["tcp", "udp"] | None = None
    aspect_ratio: float | None = None
    """The upright picture's width divided by its height. It overrides what the video states."""
    certificate: Literal["verify", "any"] | Path | None = None
    tiles: bool | None = None
    rotate: int = 0
    """The picture is turned clockwise by so many degrees."""
    frozen_seconds: float = FROZEN_SECONDS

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


def address_of(text: str, folder: Path) -> str:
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
