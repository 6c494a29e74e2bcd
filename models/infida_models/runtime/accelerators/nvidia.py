"""What NVIDIA's driver says about a card, through NVML. Asking creates no CUDA context."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from infida_models.runtime.accelerators.base import Absent, MemoryUse, Unusable


@dataclass(frozen=True)
class Card:
    name: str
    memory_mb: float | None
    """This is None with unified memory (Jetson, DGX Spark), and in a container on a MIG slice."""
    driver: str
    capability: tuple[int, int]

    def __str__(self) -> str:
        memory = f", {self.memory_mb:.0f} MB" if self.memory_mb else ""
        major, minor = self.capability
        return f"{self.name}{memory}, compute capability {major}.{minor}, driver {self.driver}"


def card(number: int) -> Card:
    with _opened(number) as (nvml, handle):
        memory = _memory(nvml, handle)
        capability = (0, 0)
        with suppress(nvml.NVMLError):
            capability = tuple(nvml.nvmlDeviceGetCudaComputeCapability(handle))
        name = nvml.nvmlDeviceGetName(handle)
        driver = nvml.nvmlSystemGetDriverVersion()
        return Card(name, memory and memory.total / 2**20, driver, capability)


def memory_use(number: int) -> MemoryUse | None:
    """Return the memory that this process uses on the card.

    If a container hides process ids, return what all processes use.
    """
    with _opened(number) as (nvml, handle):
        with suppress(nvml.NVMLError):
            for process in nvml.nvmlDeviceGetComputeRunningProcesses(handle):
                if process.pid == os.getpid() and process.usedGpuMemory:
                    return MemoryUse(process.usedGpuMemory / 2**20, own=True)
        memory = _memory(nvml, handle)
        return MemoryUse(memory.used / 2**20, own=False) if memory else None


def free_mb(number: int) -> float | None:
    with _opened(number) as (nvml, handle):
        memory = _memory(nvml, handle)
        return float(memory.total - memory.used) / 2**20 if memory else None


def _memory(nvml: Any, handle: Any) -> Any:
    try:
        memory = nvml.nvmlDeviceGetMemoryInfo(handle)
    except nvml.NVMLError:
        return None
    return memory if memory.total else None


@contextmanager
def _opened(number: int) -> Iterator[tuple[Any, Any]]:
    import pynvml

    # NVML counts cards by bus. CUDA counts the fastest first, unless it is told the same.
    os.environ.setdefault("CUDA_DEVICE_ORDER", "PCI_BUS_ID")
    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError as error:
        if isinstance(error, pynvml.NVMLError_NoPermission):
            fix = "let this user read and write /dev/nvidia*, as by joining the group 'video'"
            raise Unusable(f"the NVIDIA driver refuses this user; {fix}") from error
        if isinstance(error, pynvml.NVMLError_LibRmVersionMismatch):
            raise Unusable("the NVIDIA driver was updated while in use; reboot") from error
        raise Absent(
            "no working NVIDIA driver was found; with such a card, install version 580 or later, "
            "and start a container with --gpus"
        ) from error
    try:
        yield pynvml, _handle(pynvml, number)
    except pynvml.NVMLError as error:
        raise Unusable(f"the NVIDIA driver reports: {error}") from error
    finally:
        pynvml.nvmlShutdown()


def _handle(nvml: Any, number: int) -> Any:
    every = ",".join(map(str, range(nvml.nvmlDeviceGetCount())))
    listed = (entry.strip() for entry in os.environ.get("CUDA_VISIBLE_DEVICES", every).split(","))
    visible = [entry for entry in listed if entry.isdigit() or entry.startswith(("GPU-", "MIG-"))]
    if number >= len(visible):
        raise Absent(f"there is no GPU {number} among the {len(visible)} that CUDA can see")
    if visible[number].isdigit():
        return nvml.nvmlDeviceGetHandleByIndex(int(visible[number]))
    return nvml.nvmlDeviceGetHandleByUUID(visible[number])
