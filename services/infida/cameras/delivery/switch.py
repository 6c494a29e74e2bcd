"""A camera's switch. A camera that was switched off stays off after a restart."""

import contextlib
import hashlib

from infida.cameras.controls import Controls
from infida_base.files import home
from infida_base.progress import note

_COMMANDS = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}


class Switch:
    def __init__(self, controls: Controls, broker: str, topic: str) -> None:
        self._controls = controls
        self._topic = f"{topic}/enabled/set"
        key = hashlib.sha256(f"{broker}/{topic}".encode()).hexdigest()[:16]
        self._mark = home() / "events" / f"{key}.off"
        """An empty file that exists while the camera is off."""
        with contextlib.suppress(OSError):
            if self._mark.exists():
                self._set(False)

    @property
    def state(self) -> str:
        return "ON" if self._controls.orders.is_on else "OFF"

    def command(self, text: str) -> None:
        on = _COMMANDS.get(text.strip().lower())
        if on is None and text:
            note(f"warning: {self._topic} takes ON or OFF, and not {text[:20]!r}")
        if on is None or on == self._controls.orders.is_on:
            return
        self._set(on)
        try:
            self._mark.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if on:
                self._mark.unlink(missing_ok=True)
            else:
                self._mark.touch()
        except OSError as error:
            note(f"warning: a restart will undo this, as {self._mark} fails: {error.strerror}")

    def _set(self, on: bool) -> None:
        self._controls.switch(on)
        state = "on" if on else f"off, until {self._topic} gets ON"
        note(f"{self._controls.orders.source.name}: switched {state}")
