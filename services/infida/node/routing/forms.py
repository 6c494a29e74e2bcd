"""A model's two *forms*, plain and with tiles, and which of them a source's frames should get.

Routing, placement and the advice on poor answers all use this one rule. Tiles pay if alpha times
their gain in accuracy is more than their time. On a busy device that time counts several times,
because it delays other requests too. So the sources that gain least lose their tiles first.
"""

import math
from collections import Counter
from typing import NamedTuple

from infida.network import Model
from infida.placement.messages import Assessment
from infida_models.catalog import Variant
from infida_models.vision.framing import USUAL_TILES, Size, views_of

_MOST_BUSY = 0.995


class Views(NamedTuple):
    """This says how a model looks at one frame."""

    by_shape: tuple[int, ...]
    """These are the numbers of its runs, for each shape of the input."""
    tiles: int

    @classmethod
    def of(cls, variant: Variant | None, frame: Size, tiles: bool) -> "Views":
        """Without `variant`, the model is emulated or unknown."""
        if variant is None or variant.input is None:
            return cls((1 + USUAL_TILES,), USUAL_TILES) if tiles else cls((1,), 0)
        views = views_of(frame, variant.framing, tiles)
        by_shape = Counter(view.shape for view in views)
        return cls(tuple(by_shape.values()), sum(view.is_tile for view in views))

    @property
    def runs(self) -> int:
        return sum(self.by_shape)

    def time_ms(self, run_ms: float, view_ms: float, batch: int) -> float:
        """`run_ms` is the time of a lone run, and `view_ms` that of one view in a full batch."""
        # Only views of one shape share a batch.
        batches = sum(math.ceil(count / batch) for count in self.by_shape)
        return max(run_ms * batches, self.runs * view_ms)


class Form(NamedTuple):
    """This is what one of a source's frames gets from one model, with or without tiles."""

    accuracy: float
    time_ms: float
    runs: float

    def cost_ms(self, alpha: float) -> float:
        return self.time_ms + alpha * (100 - self.accuracy)


def forms_of(model: Model, variant: Variant | None, source: Assessment) -> list[Form]:
    """Return the forms that the source may get. If there are two, the plain one comes first."""
    plain = dict(source.audited).get(model.variant, model.accuracy)
    tiled = dict(source.audited_tiles).get(model.variant)

    def form(accuracy: float, tiles: bool) -> Form:
        views = Views.of(variant, source.frame, tiles)
        time_ms = views.time_ms(model.inference_ms, 0.0, model.batch)
        return Form(accuracy, time_ms, views.runs)

    if source.tiles:
        return [form(plain if tiled is None else tiled, True)]
    if source.tiles is None and tiled is not None:
        return [form(plain, False), form(tiled, True)]
    return [form(plain, False)]


def least_cost_ms(model: Model, variant: Variant | None, source: Assessment, alpha: float) -> float:
    """Return what one of the source's frames costs on an idle device."""
    return min(form.cost_ms(alpha) for form in forms_of(model, variant, source))


def weight_of_time(busy: float) -> float:
    """Return what a millisecond of tiles costs, on a device that works this share of its time.

    It stays near 1 up to half of the time. Then it grows as the length of a queue does.
    """
    busy = min(busy, _MOST_BUSY)
    return 1 + busy**4 / (1 - busy)


def busiest_for(weight: float) -> float:
    """Return the share at which `weight_of_time` reaches this weight."""
    low, high = 0.0, _MOST_BUSY
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if weight_of_time(middle) < weight else (low, middle)
    return low
