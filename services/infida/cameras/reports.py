"""What a watched source reports, and the interface of whatever receives that."""

from dataclasses import asdict, dataclass
from typing import Any

from infida.cameras.detector import Task
from infida.cameras.frames import Frame
from infida.cameras.tracking import Event
from infida.client import Result


@dataclass(frozen=True)
class Report:
    """One picked frame."""

    source: str
    frame: Frame
    inferred: bool
    result: Result
    """Of this frame, or else of the last inferred one."""
    events: list[Event]
    counts: dict[str, int]
    latency_ms: float
    """From when the frame was received."""

    def as_json(self) -> dict[str, Any]:
        result = self.result
        return {
            "source": self.source,
            "frame": self.frame.number,
            "time_s": round(self.frame.time_s, 3),
            "inferred": self.inferred,
            "node": result.node,
            "variant": result.variant,
            "detections": [*map(asdict, result.detections)],
            **({"classes": [*map(asdict, result.classes)]} if result.classes else {}),
            "events": [*map(asdict, self.events)],
            "latency_ms": round(self.latency_ms, 1),
        }


class Output:
    """Gets one source's reports, on that source's thread."""

    def opened(self, task: Task, seconds: float | None) -> None:
        """The source has been opened, perhaps again. `seconds` is a recording's length."""

    def report(self, report: Report) -> None:
        """A frame is done, so both the source and the node work."""

    def failing(self, problem: str) -> None:
        """The source or the node does not work, and will be tried again."""

    def close(self) -> None:
        """Nothing follows."""
