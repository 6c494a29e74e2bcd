"""How long inference really takes now, against the profile that was measured on an idle device.

Most drift, such as a busy host or a hot card, slows every variant alike. It is tracked for the
device, so that variants which are not loaded are judged on equal terms with those that are.
"""

_DEVICE_WEIGHT = 0.1
_VARIANT_WEIGHT = 0.02
# An idle device drifts back to its profile; a node judged slow would never be tried again.
_IDLE_RECOVERY = 0.03
# Routing follows a busy moment; placement should follow only what lasts some twenty seconds.
_LASTING_WEIGHT = 0.025
_NOTICEABLE = 1.1


class Timings:
    def __init__(self) -> None:
        self._device = 1.0
        self._lasting_device = 1.0
        self._variants: dict[str, float] = {}
        self._announced: dict[str, float] = {}
        self._idle = True

    def slowdown(self, variant: str, lasting: bool = False) -> float:
        return (self._lasting_device if lasting else self._device) * self._variants.get(
            variant, 1.0
        )

    def observe(self, variant: str, measured_ms: float, profiled_ms: float) -> None:
        # One stall, such as a paused container, says little about the next inference.
        surprise = min(3.0, measured_ms / (profiled_ms * self.slowdown(variant))) - 1
        self._device *= 1 + _DEVICE_WEIGHT * surprise
        self._variants[variant] = self._variants.get(variant, 1.0) * (
            1 + _VARIANT_WEIGHT * surprise
        )
        self._idle = False

    def tick(self) -> bool:
        """True if a variant's time has moved noticeably since this last said so."""
        if self._idle:
            self._device **= 1 - _IDLE_RECOVERY
            self._variants = {v: f ** (1 - _IDLE_RECOVERY) for v, f in self._variants.items()}
        self._idle = True
        self._lasting_device += _LASTING_WEIGHT * (self._device - self._lasting_device)
        now = {variant: self.slowdown(variant) for variant in self._variants}
        steps = [factor / self._announced.get(variant, 1.0) for variant, factor in now.items()]
        moved = any(not 1 / _NOTICEABLE < step < _NOTICEABLE for step in steps)
        if moved:
            self._announced = now
        return moved
