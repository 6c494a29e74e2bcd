"""Measuring one profile. This runs in a process of its own, so that memory use is exact."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.profiling.profiles import Profile
from infida_models.runtime import memory, nvidia
from infida_models.runtime.devices import Device
from infida_models.runtime.engine import Engine
from infida_models.vision.preprocessing import Prepared

_TIMING_MS = 400
_MIN_RUNS = 3
# A larger batch adds latency and memory, so it must raise throughput by this factor.
_MIN_BATCH_GAIN = 1.15
_MAX_BATCH = 16
_MAX_BATCH_MS = 100


def probe(variant: Variant, path: Path, device: Device) -> Profile:
    spec = variant.preprocessing
    noise = np.random.default_rng(0).random((spec.depth, *spec.size[::-1]), np.float32)
    image = Prepared(noise, spec.size, (1, 1), (0, 0))
    # The first copy also loads the runtime's own code, so memory is measured on a second copy.
    first = Engine(variant, path, device)
    inference_ms = _run_ms(first, [image], device)
    batch, batch_ms = 1, inference_ms
    while first.batches and batch < _MAX_BATCH and batch_ms * 2 <= _MAX_BATCH_MS:
        try:
            doubled = Engine(variant, path, device, batch * 2)
        except InputError:  # Out of memory.
            break
        if doubled.batch == 1:
            break
        doubled_ms = _run_ms(doubled, [image] * batch * 2, device)
        doubled.close()
        if doubled_ms * _MIN_BATCH_GAIN > batch_ms * 2:
            break
        batch, batch_ms = batch * 2, doubled_ms
    before_mb, elapsed_ms = _used_mb(device), _stopwatch(device)
    second = Engine(variant, path, device, batch)
    load_ms = elapsed_ms()
    second.run([image] * batch)
    return Profile(
        memory_mb=round(max(_used_mb(device) - before_mb, 1), 1),
        inference_ms=round(inference_ms, 3),
        capacity_rps=round(1000 * batch / batch_ms, 3),
        load_ms=round(load_ms, 1),
        batch=batch,
    )


def _run_ms(engine: Engine, images: list[Prepared], device: Device) -> float:
    """The quickest of several runs: other work on the machine only ever adds time."""
    times: list[float] = []
    while len(times) < _MIN_RUNS or sum(times) < _TIMING_MS:
        elapsed_ms = _stopwatch(device)
        engine.run(images)
        times.append(elapsed_ms())
    return min(times)


def _stopwatch(device: Device) -> Callable[[], float]:
    """Returns the ms since this call. On a CPU it leaves out time spent waiting for a core."""
    clocks = [time.perf_counter, *([time.process_time] if device.gpu is None else [])]
    starts = {clock: clock() for clock in clocks}
    return lambda: max(1000 * min(clock() - start for clock, start in starts.items()), 0.001)


def _used_mb(device: Device) -> float:
    if device.gpu is not None:
        return nvidia.used_mb(device.gpu)
    memory.release_freed()
    return psutil.Process().memory_info().rss / 2**20
