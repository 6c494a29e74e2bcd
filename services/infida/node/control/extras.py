"""Models that a node loads into free memory, for requests whose needs no loaded model meets."""

from infida.network import Model

_HOLD_SECONDS = 600.0


class Extras:
    def __init__(self) -> None:
        self._used_at: dict[Model, float] = {}

    def __contains__(self, model: Model) -> bool:
        return model in self._used_at

    def use(self, model: Model, now: float) -> None:
        self._used_at[model] = now

    def fitting(self, free_mb: float, held_anyway: set[Model], now: float) -> list[Model]:
        """Those to hold, the oldest first. Each gives way to any other use of its memory."""
        kept = {}
        for model, used_at in self._used_at.items():
            size_mb = 0 if model in held_anyway else model.memory_mb
            if size_mb <= free_mb and used_at > now - _HOLD_SECONDS:
                kept[model], free_mb = used_at, free_mb - size_mb
        self._used_at = kept
        return [model for model in kept if model not in held_anyway]
