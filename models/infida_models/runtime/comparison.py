"""Checking that an accelerator gives the CPU's results."""

import contextlib
from pathlib import Path

import numpy as np

from infida_base.errors import InputError
from infida_models.runtime.batching import generated_images
from infida_models.runtime.devices import CPU
from infida_models.runtime.engine import Engine
from infida_models.vision.framing import in_shape
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.layouts.base import Raw

# Accelerators round to about three digits. A wrong kernel is off by far more than this.
_MOST_DIFFERENCE = 0.03


def compare_with_cpu(engine: Engine, path: Path) -> float:
    """Return the mean difference from the CPU's outputs, as a share of the mean output.

    Raise InputError if it is too large.
    """
    variant = engine.variant
    specs = (in_shape(variant.preprocessing, shape) for shape in engine.usual_shapes)
    images = [image for spec in specs for image in generated_images(spec, 2)]
    with contextlib.closing(Engine(variant, path, CPU)) as reference:
        pairs = list(zip(engine.run(images), reference.run(images), strict=True))
    # A list of finished detections changes its order and length with the rounding.
    finished = LAYOUTS[variant.layout].finished
    difference = max(_difference(ours, right, finished) for ours, right in pairs)
    if not difference <= _MOST_DIFFERENCE:
        raise InputError(f"the results of '{variant.name}' are {difference:.0%} off the CPU's")
    return difference


def _difference(ours: Raw, right: Raw, finished: bool) -> float:
    differences = [0.0]
    for found, wanted in zip(ours, right, strict=True):
        if np.isfinite(wanted).all() and not np.isfinite(found).all():
            return np.inf
        if not finished and wanted.size:
            # Compare each column alone, or else a box's large values in pixels would hide a wrong
            # score.
            off, usual = (
                abs(each).reshape(-1, wanted.shape[-1] if wanted.ndim > 1 else 1).mean(axis=0)
                for each in (found - wanted, wanted)
            )
            differences.append(float(np.nanmean(off / (usual + 0.01))))
    return max(differences)
