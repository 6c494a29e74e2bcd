"""What infida needs to know about a kind of accelerator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from infida_base.errors import InputError

Providers = list[str | tuple[str, dict[str, object]]]


class Unusable(InputError):
    """The device cannot be used. The message says why, and what to do."""


class Absent(Unusable):
    """The device or its software is not there at all."""


@dataclass(frozen=True)
class MemoryUse:
    mb: float
    own: bool
    """False if it counts other processes too."""


class Accelerator(ABC):
    """`unit` is what follows the colon in a device's name, and may be empty."""

    kind: ClassVar[str]
    """The name of the device, and of the extra that installs its software."""
    provider: ClassVar[str]
    runs_int8: ClassVar[bool] = False
    advice: ClassVar[str]
    """What to try if the device is there and a model fails on it."""

    @abstractmethod
    def describe(self, unit: str) -> str:
        """The hardware and its driver, for people and to tell profiles apart. Raises Unusable."""

    @abstractmethod
    def attach(self, options: Any, unit: str, budget_mb: float | None) -> Providers | None:
        """Add the device to a session's options, or else return the session's providers."""

    def memory_use(self, unit: str) -> MemoryUse | None:
        """None if the driver does not say."""
        return None

    def free_mb(self, unit: str) -> float | None:
        return None
