"""Finding the settings under which a model does best on labelled images.

One thing changes at a time: how the output is read, then the pixels, then the resizing. All the
choices run on a few images, and only the promising ones on more. The best replaces the present
choice only if it leads by more than chance would give on so many images.
"""

import math
import random
from collections.abc import Callable, Sequence
from pathlib import Path

from infida_base.errors import InputError
from infida_models.authoring.usual_inputs import with_other_pixels, with_other_resizing
from infida_models.catalog import Variant
from infida_models.evaluation.accuracy import accuracy_of, answers_for, check_measurable
from infida_models.evaluation.samples import Sample
from infida_models.runtime.devices import Device
from infida_models.vision.results import ImageSize, Prediction

# These are the numbers of images for the first, second and last comparison.
_FEW = 12
_MORE = 40
_MOST = 120
_PROMISING = 0.6
_MOST_PROMISING = 4
# The lead that is needed, in points, is this divided by the root of the number of images. That is
# 3.5 for 52 images.
_LEAD_ON_ONE_IMAGE = 25

Choices = Callable[[Variant], Sequence[Variant]]


class Search:
    def __init__(self, path: Path, device: Device, samples: Sequence[Sample]) -> None:
        self._path = path
        self._device = device
        # Data sets are often sorted by class. The seed makes an import repeatable.
        self._samples = random.Random(0).sample([*samples], min(len(samples), _MOST))
        self._answers: dict[str, list[Prediction]] = {}
        self.images = len(self._samples)

    def best(
        self,
        start: Variant,
        allowed: Callable[[Variant], bool] = lambda variant: True,
        readings: Choices = lambda variant: (),
    ) -> Variant:
        """Return a variant that is clearly better than `start`, or else `start` itself.

        `readings` returns other ways to read a variant's output.
        """
        check_measurable(start)
        best = start
        self.accuracy(start, _FEW)
        # With wrong pixels, every reading may be equally bad. So the readings are tried again after
        # the pixels.
        for choices in (readings, with_other_pixels, readings, with_other_resizing):
            rival = self.best_of([each for each in choices(best) if allowed(each)], best)
            if rival and self.leads(rival, best):
                best = rival
        return best

    def best_of(self, choices: Sequence[Variant], present: Variant) -> Variant | None:
        """Return the best choice other than `present`, or None if all of them are far behind it."""
        others = [each for each in choices if each != present]
        others.sort(key=lambda each: -self.accuracy(each, _FEW))
        enough = _PROMISING * max(self.accuracy(each, _FEW) for each in [present, *others[:1]])
        others = [each for each in others[:_MOST_PROMISING] if self.accuracy(each, _FEW) >= enough]
        return max(others, key=lambda each: self.accuracy(each, _MORE), default=None)

    def leads(self, one: Variant, other: Variant) -> bool:
        lead = self.accuracy(one) - self.accuracy(other)
        return lead >= _LEAD_ON_ONE_IMAGE / math.sqrt(self.images)

    def accuracy(self, variant: Variant, images: int = _MOST) -> float:
        samples = self._samples[:images]
        answers = self._answers.setdefault(variant.model_dump_json(), [])
        if new := samples[len(answers) :]:
            try:
                answers += answers_for(variant, self._path, self._device, new, quiet=True)
            except InputError:
                if len(self._answers) == 1:
                    raise
                # The first variant ran, so the fault lies in these settings. Count them as finding
                # nothing.
                answers += [Prediction(ImageSize(1, 1), [])] * len(new)
        return accuracy_of(variant, samples, answers[: len(samples)])
