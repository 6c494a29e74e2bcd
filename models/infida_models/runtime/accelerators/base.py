"""What infida needs to know about a kind of accelerator."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from infida_base.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import NDArray

    # A node without real models does not import NumPy for this.
    Array = NDArray[Any]

Providers = list[str | tuple[str, dict[str, object]]]

# A tuning is a choice that may make a model quicker on an accelerator. Profiling tries each one.
# These three are not only options of a provider, and need our own code too.
SHORT_MISH = "short_mish"
DEVICE_BUFFERS = "device_buffers"
REPLAY = "replay"


class Unusable(InputError):
    """The device cannot be used. The message says why, and what to do."""


class Absent(Unusable):
    """The device or its software is not there at all."""


@dataclass(frozen=True)
class MemoryUse:
    mb: float
    own: bool
    """This is True if `mb` counts only this process, and False if it counts others too."""


class Accelerator(ABC):
    """An accelerator is one kind of device besides the CPU.

    In its methods, `unit` is what follows the colon in a device's name. It may be empty.
    """

    kind: ClassVar[str]
    """This is the name of the device, and also of the extra that installs its software."""
    provider: ClassVar[str]
    runs_int8: ClassVar[bool] = False
    advice: ClassVar[str]
    """This tells the user what to try if the device is there, but a model fails on it."""
    tunings: ClassVar[dict[str, dict[str, str]]] = {SHORT_MISH: {}}
    """The tunings are tried in this order. Each has the provider's options that it sets."""
    is_thread_safe: ClassVar[bool] = True
    """This is true if one thread may load a model or copy data while another runs a model."""

    @abstractmethod
    def describe(self, unit: str) -> str:
        """Describe the hardware and its driver.

        Raise Unusable if they cannot be used. People read the text, and it also tells profiles
        apart.
        """

    @abstractmethod
    def attach(
        self, options: Any, unit: str, budget_mb: float | None, tuning: Collection[str]
    ) -> Providers | None:
        """Add the device to a session's options, or else return the session's providers."""

    def options_for(self, tuning: Collection[str]) -> dict[str, str]:
        return {key: value for name in tuning for key, value in self.tunings[name].items()}

    def allocate(self, unit: str, like: "Array") -> Any:
        """Return a buffer on the device. Only `DEVICE_BUFFERS` needs this and the next two."""
        raise NotImplementedError

    def write(self, buffer: Any, array: "Array") -> None:
        raise NotImplementedError

    def read(self, buffer: Any, like: "Array") -> "Array":
        raise NotImplementedError

    def memory_use(self, unit: str) -> MemoryUse | None:
        """Return the memory that is in use on the device, or None if the driver does not say."""
        return None

    def free_mb(self, unit: str) -> float | None:
        return None
