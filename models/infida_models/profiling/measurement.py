"""Measuring one profile. This runs in a process of its own, so that memory use is exact."""

import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import psutil

from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.profiling.profiles import Profile
from infida_models.runtime import memory
from infida_models.runtime.accelerators.base import MemoryUse
from infida_models.runtime.batching import generated_images
from infida_models.runtime.comparison import compare_with_cpu
from infida_models.runtime.devices import CPU, Device
from infida_models.runtime.engine import Engine
from infida_models.vision.preprocessing import Prepared

_TIMING_MS = 400
_MIN_RUNS = 3
_MOST_RUNS = 1000
_LONGEST_TIMING_MS = 2000
# A larger batch adds latency and memory, so it must raise throughput by this factor.
_MIN_BATCH_GAIN = 1.15
_MAX_BATCH_MS = 100
# On an accelerator a lone image takes as long as a full batch, so a batch may add only this.
_MAX_PADDING_MS = 10
# If its driver does not say, a model is assumed to take this many times its memory on the CPU.
_ASSUMED_FACTOR = 2
# A figure for the whole card is believed only up to this many times the memory on the CPU.
_MOST_FACTOR = 8
# The memory differs by up to 1 MB between loads. For a small model that matters, so it is loaded
# several times, and the highest figure counts.
_SMALL_MODEL_MB = 60
_MORE_LOADS = 2


def probe(variant: Variant, path: Path, device: Device, most_batch: int) -> Profile:
    """Measure the variant's profile. On an accelerator, only one copy is loaded at a time."""
    (image,) = generated_images(variant.preprocessing, 1)
    first = Engine(variant, path, device)
    single_ms = run_ms(first, [image], device)
    if not device.is_cpu:
        compare_with_cpu(first, path)
        first.close()
    if not first.batches:
        most_batch = 1
    batch, batch_ms = _best_batch(variant, path, device, most_batch, single_ms)
    # The first copy also loads the runtime's own code, so memory is measured on a later one.
    memory_mb, load_ms = one_more_copy(variant, path, device, batch)
    if device.is_cpu and memory_mb < _SMALL_MODEL_MB:
        again = (one_more_copy(variant, path, device, batch)[0] for _ in range(_MORE_LOADS))
        memory_mb = max(memory_mb, *again)
    return Profile(
        memory_mb=round(memory_mb, 1),
        inference_ms=round(single_ms if device.is_cpu else batch_ms, 3),
        capacity_rps=round(1000 * batch / batch_ms, 3),
        load_ms=round(load_ms, 1),
        batch=batch,
    )


def one_more_copy(variant: Variant, path: Path, device: Device, batch: int) -> tuple[float, float]:
    """Load one more copy of the model. Return the MB that it adds, and its load time in ms."""
    before = _memory_use(device)
    elapsed_ms = _stopwatch(device)
    with closing(Engine(variant, path, device, batch)) as engine:
        engine.record()
        load_ms = elapsed_ms()
        buffers_mb = engine.buffers_mb
        # The working memory grows to what the most demanding shape needs.
        engine.run_every_shape()
        after = _memory_use(device)
    # The buffers may take the place of an earlier copy's, and then the driver does not show them.
    return _added_mb(variant, path, device, batch, before, after) + buffers_mb, load_ms


def _best_batch(
    variant: Variant, path: Path, device: Device, most: int, single_ms: float
) -> tuple[int, float]:
    (image,) = generated_images(variant.preprocessing, 1)
    batch = 1
    batch_ms = single_ms
    while batch * 2 <= most and batch_ms * 2 <= _MAX_BATCH_MS:
        try:
            doubled = Engine(variant, path, device, batch * 2)
        except InputError:  # The device is out of memory.
            break
        with closing(doubled):
            if doubled.batch == 1:
                break
            doubled_ms = run_ms(doubled, [image] * batch * 2, device)
        too_slow = not device.is_cpu and doubled_ms > single_ms + _MAX_PADDING_MS
        if too_slow or doubled_ms * _MIN_BATCH_GAIN > batch_ms * 2:
            break
        batch = batch * 2
        batch_ms = doubled_ms
    return batch, batch_ms


def _added_mb(
    variant: Variant,
    path: Path,
    device: Device,
    batch: int,
    before: MemoryUse | None,
    after: MemoryUse | None,
) -> float:
    weights_mb = max(path.stat().st_size / 2**20, 1)
    if before and after and before.own and after.own:
        return max(after.mb - before.mb, 1 if device.is_cpu else weights_mb)
    start_mb = _resident_mb()
    with closing(Engine(variant, path, CPU, batch)):
        on_cpu_mb = max(_resident_mb() - start_mb, weights_mb)
    # A figure for the whole card is wrong if a neighbour has loaded or unloaded meanwhile.
    added_mb = after.mb - before.mb if before and after and before.own == after.own else 0
    believable = weights_mb <= added_mb <= _MOST_FACTOR * on_cpu_mb
    return added_mb if believable else _ASSUMED_FACTOR * on_cpu_mb


def run_ms(engine: Engine, images: list[Prepared], device: Device) -> float:
    """Return the time of the quickest of several runs. Other work can only add time to a run."""
    times: list[float] = []
    for runs in range(1, _MOST_RUNS + 1):
        elapsed_ms = _stopwatch(device)
        engine.run(images)
        times.append(elapsed_ms())
        if sum(times) >= (_TIMING_MS if runs >= _MIN_RUNS else _LONGEST_TIMING_MS):
            break
    return min(times)


def _stopwatch(device: Device) -> Callable[[], float]:
    """Return a function that gives the ms since this call.

    On a CPU, it leaves out the time that was spent waiting for a core.
    """
    clocks = [time.perf_counter]
    if device.is_cpu:
        clocks.append(time.process_time)
    starts = {clock: clock() for clock in clocks}
    return lambda: max(1000 * min(clock() - start for clock, start in starts.items()), 0.001)


def _memory_use(device: Device) -> MemoryUse | None:
    if device.is_cpu:
        return MemoryUse(_resident_mb(), own=True)
    return device.accelerator.memory_use(device.unit)


def _resident_mb() -> float:
    memory.release_freed()
    return psutil.Process().memory_info().rss / 2**20
