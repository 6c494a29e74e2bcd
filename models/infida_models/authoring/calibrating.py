"""Running variants on a user's images to calibrate them. The catalog is not changed here."""

from collections.abc import Sequence
from pathlib import Path

from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.evaluation.accuracy import answers_for, answers_to
from infida_models.evaluation.calibrating import Fit, TooLittleData, fit_to_labels, fit_to_variant
from infida_models.evaluation.samples import Sample
from infida_models.runtime.devices import Device
from infida_models.storage.store import ModelStore
from infida_models.vision.results import Prediction


def with_labels(
    variants: Sequence[Variant], samples: Sequence[Sample], device: Device
) -> dict[str, Fit]:
    """Return each variant's fit, by the variant's name.

    Raise TooLittleData if there is too little.
    """
    store = ModelStore()
    return {
        v.name: fit_to_labels(v, samples, answers_for(v, store.ensure(v), device, samples))
        for v in variants
    }


def without_labels(
    variants: Sequence[Variant], reference: Variant, images: Sequence[Path], device: Device
) -> dict[str, Fit]:
    """Return each variant's fit, by the variant's name.

    Raise TooLittleData if there is too little.
    """
    wanted = _answers(reference, device, images)
    return {
        variant.name: fit_to_variant(variant, _answers(variant, device, images), reference, wanted)
        for variant in variants
    }


def if_enough_data(
    variant: Variant, samples: Sequence[Sample], answers: Sequence[Prediction]
) -> Fit | None:
    """Return the fit, or print a warning and return None if there is too little data.

    This is for commands that have another purpose, and can go on without a calibration.
    """
    try:
        return fit_to_labels(variant, samples, answers)
    except TooLittleData as error:
        note(f"warning: {error}")
        return None


def _answers(variant: Variant, device: Device, images: Sequence[Path]) -> list[Prediction]:
    return answers_to(variant, ModelStore().ensure(variant), device, images)
