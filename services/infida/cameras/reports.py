"""What a watched source reports, and the interface of the outputs that receive the reports."""

import uuid
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from infida.cameras.detector import Task
from infida.cameras.scene.events import Event
from infida.cameras.scene.objects import Counts
from infida.cameras.scene.shapes import Layout
from infida.cameras.video.frames import Frame
from infida.client import Result

NewsType = Literal["camera_lost", "camera_frozen", "camera_back"]


def _new_id() -> str:
    return str(uuid.uuid4())


def _as_text(time: datetime) -> str:
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass(frozen=True)
class News:
    """An event of the camera itself."""

    event_type: NewsType
    source: str
    problem: str | None = None
    event_id: str = field(default_factory=_new_id)
    time: str = field(default_factory=lambda: _as_text(datetime.now(UTC)))

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}


@dataclass(frozen=True)
class Snapshot:
    jpeg: bytes
    path: Path | None
    """The saved file, or None if the snapshot could not be saved."""


@dataclass(frozen=True)
class ReportedEvent:
    event: Event
    time: datetime
    """The time of the event, in UTC."""
    event_id: str = field(default_factory=_new_id)
    snapshot: Snapshot | None = None

    def as_json(self) -> dict[str, Any]:
        time = _as_text(self.time)
        path = self.snapshot and self.snapshot.path
        keys = {"event_id": self.event_id, "time": time, "snapshot": path and path.name}
        return {k: v for k, v in (asdict(self.event) | keys).items() if v is not None}


@dataclass(frozen=True)
class Report:
    """The report on one frame that was picked from the source."""

    source: str
    frame: Frame
    layout: Layout
    inferred: bool
    result: Result
    """The result for this frame or, if this frame was skipped, for the last inferred one."""
    events: list[ReportedEvent]
    counts: Counts
    latency_ms: float
    """The time from receiving the frame to making this report."""
    owed: Sequence[Event] = ()
    """These events would end every stay in a zone, if no further frame came."""

    def as_json(self) -> dict[str, Any]:
        result = self.result
        counts = self.counts
        return {
            "source": self.source,
            "frame": self.frame.number,
            "time_s": round(self.frame.time_s, 3),
            "inferred": self.inferred,
            "node": result.node,
            "variant": result.variant,
            "detections": [*map(vars, result.detections)],
            "tiles": result.tiles,
            **({"classes": [*map(vars, result.classes)]} if result.classes else {}),
            "events": [event.as_json() for event in self.events],
            **({"zones": counts.zones} if counts.zones else {}),
            **({"lines": counts.lines} if counts.lines else {}),
            "latency_ms": round(self.latency_ms, 1),
        }

    def messages(self) -> list[dict[str, Any]]:
        """Return the report's events in the form that a broker or a webhook gets."""
        return self._with_origin(self.events)

    def owed_messages(self) -> list[dict[str, Any]]:
        return self._with_origin([ReportedEvent(event, datetime.now(UTC)) for event in self.owed])

    def _with_origin(self, events: list[ReportedEvent]) -> list[dict[str, Any]]:
        origin = {"source": self.source, "time_s": round(self.frame.time_s, 3)}
        return [event.as_json() | origin for event in events]


class Output:
    """An output receives the reports of one source, on that source's thread."""

    def opened(self, task: Task, seconds: float | None) -> None:
        """The source has been opened, perhaps again. `seconds` is a recording's length."""

    def report(self, report: Report) -> None:
        """A frame is done, so both the source and the node work."""

    def failing(self, problem: str) -> None:
        """The source or the node does not work, and will be tried again."""

    def news(self, news: News) -> None:
        """The camera has been blind for some seconds, or sees again."""

    def switched_off(self) -> None:
        """The source is closed until it is switched on."""

    def close(self) -> None:
        """The output gets no more calls, and may release what it holds."""
