"""Which device runs a node's models, with how many threads, and why."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

from infida_base.errors import InputError
from infida_base.isolation import Crash, isolated
from infida_models.catalog import Variant
from infida_models.device_names import DEVICE_CHOICES, DEVICE_NAME
from infida_models.runtime.accelerators import ACCELERATORS
from infida_models.runtime.accelerators.base import Accelerator, Unusable


@dataclass(frozen=True)
class Device:
    name: str
    """The name is `cpu`, or a kind of accelerator with an optional unit, as in `cuda:1`."""
    threads: int
    description: str
    side_by_side: int = 1
    """This many images may run at once, on one thread each, when that many are waiting."""
    budget_mb: float | None = None
    hardware: str = ""
    """This describes an accelerator and its driver. It is empty for the CPU."""
    tuning: tuple[str, ...] = ()
    """One model runs with these of the accelerator's `tunings`."""

    @property
    def is_cpu(self) -> bool:
        return self.name == "cpu"

    @property
    def accelerator(self) -> Accelerator:
        return ACCELERATORS[self.name.partition(":")[0]]

    @property
    def unit(self) -> str:
        return self.name.partition(":")[2]

    def suits(self, variant: Variant) -> bool:
        """Return whether the device supports the variant's precision.

        A variant in another precision still runs, but it is slower and less accurate.
        """
        if variant.precision == "int8":
            return self.is_cpu or self.accelerator.runs_int8
        return variant.precision == "float" or not self.is_cpu


CPU = Device("cpu", 1, "cpu, 1 thread")
"""This device is for checks whose speed does not matter."""


def open_device(name: str, threads: int | None = None) -> Device:
    """Return the device of that name.

    An accelerator must first give the same results as the CPU.
    """
    if not DEVICE_NAME.fullmatch(name):
        raise InputError(f"there is no device '{name}'; use {DEVICE_CHOICES}")
    threads = threads or usable_cores()
    cpu = f"cpu, {threads} threads" if threads > 1 else f"cpu, {threads} thread"
    if name == "cpu":
        return Device("cpu", threads, cpu)
    try:
        device = tried(Device("cuda:0" if name in ("auto", "cuda") else name, threads, ""))
    except Unusable as reason:
        if name == "auto":
            return Device("cpu", threads, f"{cpu} (auto: {str(reason).partition(';')[0]})")
        raise InputError(
            f"device '{name}' cannot be used: {reason}. Put that right, or use device cpu or "
            "auto. infida doctor checks all devices"
        ) from reason
    if name == "auto":
        return replace(device, description=f"{device.description} (auto: it works)")
    return device


def tried(device: Device) -> Device:
    """Run the test model on the accelerator, and return the device with its description.

    Raise Unusable if the model fails on it, or gives wrong results.
    """
    hardware = device.accelerator.describe(device.unit)
    # Use a subprocess, because an attempt can crash or leave a context in the card's memory.
    try:
        isolated("infida_models.darknet.device_test_model:check_device", device)
    except Unusable:
        raise
    except (InputError, Crash) as error:
        raise Unusable(f"{error}; {device.accelerator.advice}") from error
    return replace(device, description=f"{device.name}, {hardware}", hardware=hardware)


def usable_cores() -> int:
    """Return how many cores this process may use, by its affinity and its container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    quota = cpu_quota(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))
    # Round down: when threads exceed a quota, all are stopped until its next period.
    return max(1, math.floor(min(cores, quota)))


def cpu_quota(mount: Path, membership: Path) -> float:
    """Return the lowest limit, in cores, on this process's control group and those above it."""
    limits = [math.inf]
    for line in _read(membership).splitlines() or ["0::/"]:
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        relative = Path(group.lstrip("/"))
        for level in (relative, *relative.parents):
            folder = mount / controllers / level
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            words = " ".join(_read(folder / name) for name in files).split()
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                limits.append(int(words[0]) / int(words[1]))
    return min(limits)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
