"""What a layout has to provide, and the types that it works with."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from infida_models.catalog import Output
from infida_models.vision.decoding import Size
from infida_models.vision.preprocessing import Floats

Raw = Sequence[Floats]
"""A model's outputs for one image, without the batch axis, in the layout's order."""
Shapes = Sequence[tuple[int, ...]]
Indices = NDArray[np.intp]

CORNERS = ("x1", "y1", "x2", "y2")
CENTRES = ("cx", "cy", "w", "h")
BOXES, SCORES, CLASSES = "box|dets", "score|conf|logit", "label|class"
YOLO_INPUT = {"resize": "letterbox", "channels": "rgb", "pixels": "0-1"}


@dataclass(frozen=True)
class Candidates:
    """Scored boxes. A classifier's have no columns."""

    boxes: Floats
    scores: Floats
    classes: Indices

    def __getitem__(self, chosen: Indices | NDArray[np.bool_]) -> "Candidates":
        return Candidates(self.boxes[chosen], self.scores[chosen], self.classes[chosen])


@dataclass(frozen=True)
class Format:
    """What reading an output depends on, besides its layout."""

    size: Size
    classes: int
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Trial:
    """Some outputs of an unknown model for a few photos, and what its graph says about them."""

    raws: Sequence[Raw]
    format: Format
    names: tuple[str, ...]
    last_operator: str | None
    """The last one that changes the first output's values, if the graph shows it."""
    from_tensorflow: bool
    asked: bool
    """Whether the user named this layout."""

    def rows(self, output: int, width: int) -> Floats:
        """One output of all the photos, as rows of `width` values."""
        return np.concatenate([raw[output].reshape(-1, width) for raw in self.raws])


class Layout(ABC):
    output_counts: ClassVar[tuple[int, ...]] = (1,)
    """How many of the model's outputs it reads."""
    columns: ClassVar[tuple[str, ...]] = CENTRES
    units: ClassVar[str] = "pixels"
    """These two apply where the catalog's `output` does not give them."""
    needs_nms: ClassVar[bool] = True
    finished: ClassVar[bool] = False
    """Whether each box has one score and a class number. There may then be no boxes at all."""
    usual_input: ClassVar[Mapping[str, Any]] = YOLO_INPUT
    """Keys of the catalog's `input`. The import asks for `pixels` or `channels` if they lack."""
    has_one_input: ClassVar[bool] = False
    """Whether nearly all models with this layout take that input. If not, the import warns."""
    output_words: ClassVar[tuple[str, ...]] = ()
    """For each output that it reads, a pattern that its name usually has."""

    def for_image(self, outputs: Raw, image: int) -> Raw:
        """One image's part of a batch's outputs."""
        return [output[image] for output in outputs]

    @abstractmethod
    def fits(self, shapes: Shapes, format: Format) -> bool:
        """Whether `read` can read outputs of these shapes."""

    def fits_any(self, shapes: Shapes, format: Format) -> bool:
        """Like `fits`, but for any columns that `recognise` may find."""
        return self.fits(shapes, format)

    @abstractmethod
    def read(self, raw: Raw, format: Format, min_score: float) -> Candidates:
        """Each box and class that scores at least `min_score`. Boxes stay in `format.columns`.

        Drop weak rows first: a detector gives thousands, and only a few matter.
        """

    @abstractmethod
    def recognise(self, trial: Trial) -> Output | None:
        """For outputs that fit: their columns and units if the values suit this layout too."""

    def is_certain(self, trial: Trial) -> bool:
        """False if a wrong number of class names would make another layout look like this."""
        return True

    def input_for(self, trial: Trial) -> Mapping[str, Any]:
        return self.usual_input
