"""A camera's switch. A camera that was switched off stays off after a restart."""

from infida.cameras.controls import Controls
from infida.cameras.delivery.marks import Mark, short_hash
from infida_base.progress import note

_COMMANDS = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}


def off_mark(broker: str, topic: str) -> Mark:
    return Mark(f"{short_hash(broker, topic)}.off")


class Switch:
    def __init__(self, controls: Controls, broker: str, topic: str) -> None:
        self._controls = controls
        self._topic = f"{topic}/enabled/set"
        self._mark = off_mark(broker, topic)
        if self._mark.text is not None:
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
        if reason := self._mark.set(None if on else ""):
            note(f"warning: a restart will undo this, as {self._mark.path} fails: {reason}")

    def _set(self, on: bool) -> None:
        self._controls.switch(on)
        state = "on" if on else f"off, until {self._topic} gets ON"
        note(f"{self._controls.orders.source.name}: switched {state}")
