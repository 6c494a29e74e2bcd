"""Measuring a family's variants, and the figures that go into its catalog."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import Any

from infida_base.progress import note
from infida_models.authoring.calibrating import if_enough_data
from infida_models.catalog import Variant
from infida_models.evaluation.accuracy import accuracy_of, answers_for, check_measurable
from infida_models.evaluation.calibrating import Fit
from infida_models.evaluation.choice import Point
from infida_models.evaluation.samples import Sample, name_of
from infida_models.profiling.profiles import Profile, measure
from infida_models.runtime.devices import Device
from infida_models.vision.framing import views_of


@dataclass(frozen=True)
class Tiled:
    accuracy: float
    runs: float
    """An image takes this many runs of the model, on average."""


@dataclass(frozen=True)
class Measured:
    variant: Variant
    """This variant already has its new figures."""
    profile: Profile
    figures: dict[str, Any]
    """These are the measured values, by their keys in the catalog."""
    fit: Fit | None = None
    tiled: Tiled | None = None

    @property
    def point(self) -> Point:
        variant = self.variant
        profile = self.profile
        return Point(variant.name, variant.accuracy, profile.inference_ms, profile.memory_mb)


def profile_variant(
    variant: Variant,
    path: Path,
    device: Device,
    samples: Sequence[Sample] | None,
    fps_key: str | None = None,
    calibrate: bool = False,
    tiles: bool = False,
    max_overlap: float | None = None,
) -> Measured:
    """Measure the variant afresh, and also its accuracy if there are `samples`.

    With `tiles`, a detector's accuracy is measured a second time, with tiles. The profile is
    stored, so that nodes on this machine reuse it.
    """
    note(f"Measuring {variant.name} on {device.name}")
    profile = measure(variant, path, device, fresh=True)
    fps = {fps_key or device.name.partition(":")[0]: float(f"{profile.capacity_rps:.4g}")}
    figures: dict[str, Any] = {
        "memory_mb": profile.memory_mb,
        "fps": variant.fps | fps,
        "load_ms": float(round(profile.load_ms)),
    }
    fit = tiled = None
    if samples:
        check_measurable(variant)
        answers = answers_for(variant, path, device, samples, max_overlap=max_overlap)
        figures["accuracy"] = accuracy_of(variant, samples, answers)
        figures["measured_on"] = name_of(samples)
        if calibrate and (fit := if_enough_data(variant, samples, answers)):
            figures["calibration"] = fit.calibration
        if tiles and variant.kind == "detection":
            tiled = _with_tiles(variant, path, device, samples, max_overlap)
    variant = variant.model_copy(update=figures)
    return Measured(variant, profile, figures, fit, tiled)


def _with_tiles(
    variant: Variant,
    path: Path,
    device: Device,
    samples: Sequence[Sample],
    max_overlap: float | None,
) -> Tiled:
    answers = answers_for(variant, path, device, samples, tiles=True, max_overlap=max_overlap)
    sizes = ((answer.image.width, answer.image.height) for answer in answers)
    runs = mean(len(views_of(size, variant.framing, tiles=True)) for size in sizes)
    return Tiled(accuracy_of(variant, samples, answers), runs)
