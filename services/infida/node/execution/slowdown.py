"""How much slower inference is now than in the profile, which was measured on an idle device.

A busy host or a hot card slows all variants alike. So that part is tracked for the device, and also
applies to variants that are not loaded.
"""

_DEVICE_WEIGHT = 0.1
_VARIANT_WEIGHT = 0.02
# While idle, the factor returns to 1. Otherwise a slow node would never be tried again.
_IDLE_RECOVERY = 0.03
# Routing uses the present factor. Placement uses its mean over about twenty seconds.
_LASTING_WEIGHT = 0.025
_NOTICEABLE = 1.1


class Slowdown:
    def __init__(self) -> None:
        self._device = 1.0
        self._lasting_device = 1.0
        self._variants: dict[str, float] = {}
        self._announced: dict[str, float] = {}
        self._idle = True

    @property
    def of_device(self) -> float:
        return self._device

    def of(self, variant: str, lasting: bool = False) -> float:
        """Return a variant's real time divided by its profiled time.

        This is the present factor, or with `lasting` its recent mean.
        """
        device = self._lasting_device if lasting else self._device
        return device * self._variants.get(variant, 1.0)

    def observe(self, variant: str, measured_ms: float, profiled_ms: float) -> None:
        # One stall, such as a paused container, says little about the next inference.
        error = min(3.0, measured_ms / (profiled_ms * self.of(variant))) - 1
        self._device *= 1 + _DEVICE_WEIGHT * error
        self._variants[variant] = self._variants.get(variant, 1.0) * (1 + _VARIANT_WEIGHT * error)
        self._idle = False

    def tick(self) -> bool:
        """Update the factors, and return whether routing should hear of it.

        That is so if a variant's time has changed noticeably since this last returned True.
        """
        if self._idle:
            self._device **= 1 - _IDLE_RECOVERY
            self._variants = {v: f ** (1 - _IDLE_RECOVERY) for v, f in self._variants.items()}
        self._idle = True
        self._lasting_device += _LASTING_WEIGHT * (self._device - self._lasting_device)
        now = {variant: self.of(variant) for variant in self._variants}
        steps = [factor / self._announced.get(variant, 1.0) for variant, factor in now.items()]
        moved = any(not 1 / _NOTICEABLE < step < _NOTICEABLE for step in steps)
        if moved:
            self._announced = now
        return moved
