"""What can happen to an object. The field names are those of the JSON."""

from dataclasses import dataclass
from typing import Literal

from infida.cameras.scene.shapes import Box, Direction

EventType = Literal["appeared", "left", "entered", "exited", "crossed"]


@dataclass(frozen=True)
class Event:
    event_type: EventType
    id: int
    label: str
    score: float
    box: Box
    """The box in which the object was last seen."""
    zone: str | None = None
    duration_s: float | None = None
    """For an `exited` event, the time that the object spent in the zone."""
    line: str | None = None
    direction: Direction | None = None
    interrupted: bool | None = None
    """This is true if the watching ended, and the object may still be there."""

    def in_words(self) -> str:
        details = {
            "entered": f" {self.zone}",
            "exited": f" {self.zone} after {self.duration_s} s",
            "crossed": f" {self.line}, going {self.direction}",
        }
        return f"{self.label} #{self.id} {self.event_type}{details.get(self.event_type, '')}"
