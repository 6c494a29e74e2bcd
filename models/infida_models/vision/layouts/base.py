"""What a layout has to provide, and the types that it works with."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Output
from infida_models.vision.framing import Size
from infida_models.vision.preprocessing import Floats

Raw = Sequence[Floats]
"""These are a model's outputs for one image, without the batch axis, in the layout's order."""
Shapes = Sequence[tuple[int, ...]]
Indices = NDArray[np.intp]

CORNERS = ("x1", "y1", "x2", "y2")
CENTRES = ("cx", "cy", "w", "h")
BOXES = "box|dets"
SCORES = "score|conf|logit"
CLASSES = "label|class"
YOLO_INPUT = {"resize": "letterbox", "channels": "rgb", "pixels": "0-1"}


@dataclass(frozen=True)
class Candidates:
    """Each candidate has a box, a score and a class. A classifier's boxes have no columns."""

    boxes: Floats
    scores: Floats
    classes: Indices

    def __getitem__(self, chosen: Indices | NDArray[np.bool_]) -> "Candidates":
        return Candidates(self.boxes[chosen], self.scores[chosen], self.classes[chosen])


@dataclass(frozen=True)
class Format:
    """A format holds what is needed to read an output, besides its layout."""

    size: Size
    classes: int
    columns: tuple[str, ...]


@dataclass(frozen=True)
class TestRun:
    """A test run has an unknown model's outputs for a few photos, and facts from its graph."""

    raws: Sequence[Raw]
    format: Format
    names: tuple[str, ...]
    last_operator: str | None
    """This is the last operator that changes the first output's values, if the graph shows it."""
    from_tensorflow: bool
    asked: bool
    """This is true if the user named this layout."""

    def rows(self, output: int, width: int) -> Floats:
        """Return one output of all the photos, as rows of `width` values."""
        return np.concatenate([raw[output].reshape(-1, width) for raw in self.raws])


class Layout(ABC):
    output_counts: ClassVar[tuple[int, ...]] = (1,)
    """The layout can read any of these numbers of outputs."""
    columns: ClassVar[tuple[str, ...]] = CENTRES
    units: ClassVar[str] = "pixels"
    """`columns` and `units` apply where the catalog's `output` does not give them."""
    needs_nms: ClassVar[bool] = True
    finished: ClassVar[bool] = False
    """This is true if each box has one score and a class number. There may then be no boxes."""
    usual_input: ClassVar[Mapping[str, Any]] = YOLO_INPUT
    """These are keys of the catalog's `input`.

    If `pixels` or `channels` is missing, the import asks the user for it.
    """
    has_one_input: ClassVar[bool] = False
    """This is true if nearly all models of this layout take `usual_input`. If not, imports warn."""
    output_words: ClassVar[tuple[str, ...]] = ()
    """For each output that the layout reads, this has a pattern that its name usually matches."""

    def for_image(self, outputs: Raw, image: int) -> Raw:
        """Return one image's part of a batch's outputs."""
        return [output[image] for output in outputs]

    @abstractmethod
    def fits(self, shapes: Shapes, format: Format) -> bool:
        """Return whether `read` can read outputs of these shapes."""

    def fits_any(self, shapes: Shapes, format: Format) -> bool:
        """Return whether the shapes fit with any of the columns that `recognise` may find."""
        return self.fits(shapes, format)

    @abstractmethod
    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        """Return each box and class that scores at least `min_score`.

        The values of a box stay in the order of `format.columns`.

        Drop weak rows first: a detector gives thousands, and only a few matter.
        """

    @abstractmethod
    def recognise(self, test_run: TestRun) -> Output | None:
        """Return the columns and the units if the values suit this layout, or else None.

        The caller has already checked that the shapes fit.
        """

    def is_certain(self, test_run: TestRun) -> bool:
        """Return False if a wrong number of class names could make another layout look alike."""
        return True

    def input_for(self, test_run: TestRun) -> Mapping[str, Any]:
        return self.usual_input
