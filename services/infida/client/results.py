"""What the client gives back: a result, or an error."""

from dataclasses import dataclass, field
from typing import Any

from infida_models.vision.results import ClassScore, Detection


class InfidaError(Exception):
    """A request failed. `status` is the HTTP status, or None if no node answered."""

    def __init__(
        self, message: str, status: int | None = None, details: dict[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.details = details or {}


@dataclass(frozen=True)
class Result:
    task: str
    variant: str
    accuracy: float
    node: str
    path: list[str]
    emulated: bool
    image: dict[str, int] | None
    detections: list[Detection]
    timing_ms: dict[str, float]
    classes: list[ClassScore] = field(default_factory=list)
    explain: dict[str, Any] | None = None
    escalated_from: str | None = None
    """The variant that answered first, if the frame went on to a better one."""
    file: str | None = None
    """The SHA-256 of the model's file, or the key of a built-in model."""
    trial: bool = False
    """Whether the task's trial answered."""
    tiles: int = 0
    """How many tiles of the image the model also ran on."""
    tiles_skipped: str | None = None
    """Why no tiles ran, although the request or its task asked for them."""
    pieces: int = 1
    """A very long image is seen in this many pieces."""
    truncated: bool = False
    """Whether `max_detections` has cut the list of detections."""
    wants_full_frame: bool = False
    """Whether the node asks for the source's next frame at full size, to audit it."""
    warning: str | None = None
    """What the node has ignored of the request, such as an unknown parameter."""
