"""Trying an accelerator's tunings on one model, and keeping those that are right and quicker.

They are tried one after another, each together with those that were kept before it.
"""

from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.profiling import measurement
from infida_models.profiling.profiles import Profile
from infida_models.runtime.accelerators.base import DEVICE_BUFFERS
from infida_models.runtime.batching import generated_images
from infida_models.runtime.comparison import compare_with_cpu
from infida_models.runtime.devices import Device
from infida_models.runtime.engine import Engine
from infida_models.runtime.sessions import explain

# A tuning must bring the time down to this share, so that noise does not choose it.
_MOST_SHARE = 0.97
# Buffers pay when copies overlap with runs, which the time of one run does not show.
_MOST_SHARE_FOR_BUFFERS = 1.05


@dataclass(frozen=True)
class Attempt:
    name: str
    batch_ms: float | None
    is_kept: bool
    problem: str = ""


def tuned(
    variant: Variant, path: Path, device: Device, plain: Profile
) -> tuple[Profile, list[Attempt]]:
    """Return the best profile, and how each tuning did. `plain` is the profile without any."""
    best_ms = _checked_ms(variant, path, device, plain.batch)
    attempts = [Attempt("none", best_ms, True)]
    for name in device.accelerator.tunings:
        candidate = replace(device, tuning=(*device.tuning, name))
        try:
            batch_ms = _checked_ms(variant, path, candidate, plain.batch)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            problem = str(error).rpartition(f"on {device.name}: ")[2]
            attempts.append(Attempt(name, None, False, explain(InputError(problem))))
            continue
        share = _MOST_SHARE_FOR_BUFFERS if name == DEVICE_BUFFERS else _MOST_SHARE
        attempts.append(Attempt(name, batch_ms, batch_ms <= share * best_ms))
        if attempts[-1].is_kept:
            device = candidate
            best_ms = batch_ms
    if not device.tuning:
        return plain, attempts
    memory_mb, load_ms = measurement.one_more_copy(variant, path, device, plain.batch)
    profile = Profile(
        memory_mb=round(memory_mb, 1),
        inference_ms=round(best_ms, 3),
        capacity_rps=round(1000 * plain.batch / best_ms, 3),
        load_ms=round(load_ms, 1),
        batch=plain.batch,
        tuning=device.tuning,
    )
    return profile, attempts


def _checked_ms(variant: Variant, path: Path, device: Device, batch: int) -> float:
    """Return the time of a full batch. Raise InputError unless the results match the CPU's."""
    images = generated_images(variant.preprocessing, 1) * batch
    with closing(Engine(variant, path, device, batch)) as engine:
        engine.record()
        batch_ms = measurement.run_ms(engine, images, device)
        # Compare after the timing, so that a replay that ignores its new input is noticed.
        compare_with_cpu(engine, path)
    return batch_ms
