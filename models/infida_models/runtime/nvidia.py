"""What NVIDIA's driver says about a card, through NVML. Asking creates no CUDA context."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


class NoGpuError(Exception):
    """The card cannot be used. The message says why."""


@dataclass(frozen=True)
class Card:
    name: str
    memory_mb: float
    driver: str


def card(number: int) -> Card:
    with _opened(number) as (nvml, handle):
        total_mb = nvml.nvmlDeviceGetMemoryInfo(handle).total / 2**20
        return Card(nvml.nvmlDeviceGetName(handle), total_mb, nvml.nvmlSystemGetDriverVersion())


def used_mb(number: int) -> float:
    """This process's memory on the card, or everyone's where a container hides process ids."""
    with _opened(number) as (nvml, handle):
        for process in nvml.nvmlDeviceGetComputeRunningProcesses(handle):
            if process.pid == os.getpid() and process.usedGpuMemory:
                return float(process.usedGpuMemory / 2**20)
        return float(nvml.nvmlDeviceGetMemoryInfo(handle).used / 2**20)


@contextmanager
def _opened(number: int) -> Iterator[tuple[Any, Any]]:
    import pynvml

    # NVML counts cards by bus. CUDA counts the fastest first, unless it is told the same.
    os.environ.setdefault("CUDA_DEVICE_ORDER", "PCI_BUS_ID")
    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError as error:
        raise NoGpuError("no working NVIDIA driver was found") from error
    try:
        yield pynvml, _handle(pynvml, number)
    except pynvml.NVMLError as error:
        raise NoGpuError(f"the NVIDIA driver reports: {error}") from error
    finally:
        pynvml.nvmlShutdown()


def _handle(nvml: Any, number: int) -> Any:
    every = ",".join(map(str, range(nvml.nvmlDeviceGetCount())))
    listed = (entry.strip() for entry in os.environ.get("CUDA_VISIBLE_DEVICES", every).split(","))
    visible = [entry for entry in listed if entry.isdigit() or entry.startswith(("GPU-", "MIG-"))]
    if number >= len(visible):
        raise NoGpuError(f"there is no GPU {number} among the {len(visible)} that CUDA can see")
    if visible[number].isdigit():
        return nvml.nvmlDeviceGetHandleByIndex(int(visible[number]))
    return nvml.nvmlDeviceGetHandleByUUID(visible[number])
