"""Which device runs a node's models, with how many threads, and why."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from infida_base.errors import InputError
from infida_base.isolation import Crash, isolated
from infida_models.runtime import nvidia


@dataclass(frozen=True)
class Device:
    name: str
    """`cpu`, or `cuda:N`."""
    threads: int
    description: str
    side_by_side: int = 1
    """How many images may run at once, on one thread each, when as many are waiting."""

    @property
    def gpu(self) -> int | None:
        """CUDA's number for the card, or None on the CPU."""
        return None if self.name == "cpu" else int(self.name.removeprefix("cuda:"))


CPU = Device("cpu", 1, "cpu, 1 thread")
"""For checks whose speed does not matter."""


def open_device(name: str, threads: int | None = None) -> Device:
    """Resolve auto, cpu, cuda or cuda:N. A GPU counts only once it has run a convolution."""
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d{1,4}))?", name)
    if not match:
        raise InputError(f"there is no device '{name}'; use auto, cpu, cuda or cuda:N")
    threads = threads or usable_cores()
    cpu = f"cpu, {threads} thread{'s' * (threads > 1)}"
    if name == "cpu":
        return Device("cpu", threads, cpu)
    number = int(match[1] or 0)
    try:
        card = nvidia.card(number)
        _try_card(number)
    except nvidia.NoGpuError as reason:
        if name == "auto":
            return Device("cpu", threads, f"{cpu} (auto: {reason})")
        raise InputError(
            f"device '{name}' cannot be used: {reason}. Put that right, or use device cpu or auto"
        ) from reason
    why = " (auto: the GPU works)" if name == "auto" else ""
    description = f"cuda:{number}, {card.name}, {card.memory_mb:.0f} MB{why}"
    return Device(f"cuda:{number}", threads, description)


def _try_card(number: int) -> None:
    # In a subprocess, because an attempt can crash or leave a CUDA context in memory.
    try:
        isolated("infida_models.runtime.sessions:run_convolution", Device(f"cuda:{number}", 1, ""))
    except (InputError, Crash) as error:
        raise nvidia.NoGpuError(str(error)) from error


def usable_cores() -> int:
    """The cores that this process may keep busy, by its affinity and its container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    quota = cpu_quota(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))
    # Round down: when threads exceed a quota, all are stopped until its next period.
    return max(1, math.floor(min(cores, quota)))


def cpu_quota(mount: Path, membership: Path) -> float:
    """The tightest limit, in cores, on this process's control group and those above it."""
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
