"""What a model found in one image. The field names are those of the JSON answer.

Emulated nodes and the client import this module, so it imports no numpy.
"""

from dataclasses import dataclass

MAX_DETECTIONS = 300


@dataclass(frozen=True)
class Detection:
    label: str
    score: float
    box: tuple[float, float, float, float]
    """x1, y1, x2, y2 in pixels of the upright image."""

    def scaled(self, across: float, down: float) -> "Detection":
        """The same in an image whose sides are so many times as long."""
        x1, y1, x2, y2 = (
            round(n * k, 1) for n, k in zip(self.box, [across, down] * 2, strict=True)
        )
        return Detection(self.label, self.score, (x1, y1, x2, y2))


@dataclass(frozen=True)
class ClassScore:
    label: str
    score: float


@dataclass(frozen=True)
class ImageSize:
    width: int
    height: int


@dataclass(frozen=True)
class Prediction:
    image: ImageSize
    detections: list[Detection]
    """Best score first."""
    classes: list[ClassScore] | None = None
    """Set only by a classifier."""
    doubt: float | None = None
    """How unsure the model is of this image, from 0 up. Set only if it was asked for."""
