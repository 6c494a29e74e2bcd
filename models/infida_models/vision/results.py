"""What a model found in one image. The field names are those of the JSON answer.

Emulated nodes and the client import this module, so it imports no numpy.
"""

from dataclasses import dataclass, replace

MAX_DETECTIONS = 300
HIGHEST_MAX_DETECTIONS = 3000
MAX_OVERLAP = 0.45


@dataclass(frozen=True)
class Wanted:
    """This says which of a model's findings an answer should have."""

    min_score: float = 0.25
    classes: frozenset[str] | None = None
    raw_scores: bool = False
    """Unless this is true, `min_score` and the answer's scores are calibrated scores."""
    with_doubt: bool = False
    max_detections: int = MAX_DETECTIONS
    max_overlap: float | None = None
    """With None, this is `MAX_OVERLAP` for a model that needs suppression. Others then get none."""


@dataclass(frozen=True)
class Detection:
    label: str
    score: float
    box: tuple[float, float, float, float]
    """The values are x1, y1, x2, y2, in pixels of the upright image."""

    def scaled(self, across: float, down: float) -> "Detection":
        """Return this detection for an image that is scaled by the factors `across` and `down`."""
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
    """The detection with the best score comes first."""
    classes: list[ClassScore] | None = None
    """Only a classifier sets this."""
    doubt: float | None = None
    """This says how unsure the model is of the image, from 0 up. It is None unless requested."""
    truncated: bool = False
    """This is true if a limit on the number of boxes has left out some that were wanted."""

    def from_score(self, least: float) -> "Prediction":
        return replace(self, detections=[d for d in self.detections if d.score >= least])

    def scaled_to(self, size: ImageSize) -> "Prediction":
        """Return the same prediction for the image at another size."""
        if size == self.image:
            return self
        factors = size.width / self.image.width, size.height / self.image.height
        return replace(self, image=size, detections=[d.scaled(*factors) for d in self.detections])
