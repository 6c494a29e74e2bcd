"""When a long slot ends early: at a cold start, and when a task's demand surges."""

from collections.abc import Mapping

from infida.placement.policy import RequestType

_SHORTEST_SLOT_SECONDS = 2.0
# Shorter slots react soon enough by themselves.
_LONG_SLOT_SECONDS = 6.0
_FEWEST_REQUESTS = 10
_SURGE = 3.0
# So many early ends may follow each other. After that there is one for each slot's length.
_MOST_IN_A_ROW = 3.0


class Surges:
    def __init__(self) -> None:
        self._rates: dict[RequestType, float] = {}
        self._allowed = _MOST_IN_A_ROW

    def should_end(
        self, counts: Mapping[RequestType, float], seconds: float, slot_seconds: float
    ) -> bool:
        if slot_seconds < _LONG_SLOT_SECONDS or seconds < _SHORTEST_SLOT_SECONDS:
            return False
        return self._allowed >= 1 and any(
            count >= _FEWEST_REQUESTS + _SURGE * self._rates.get(kind, 0.0) * seconds
            for kind, count in counts.items()
        )

    def end_slot(
        self, counts: Mapping[RequestType, float], seconds: float, slot_seconds: float, early: bool
    ) -> dict[RequestType, float]:
        """The rates to report. A short slot cannot show that a rare type has stopped."""
        self._allowed = min(self._allowed - early + seconds / slot_seconds, _MOST_IN_A_ROW)
        rates = {kind: count / seconds for kind, count in counts.items()}
        if early:
            rates |= {kind: max(rps, rates.get(kind, 0.0)) for kind, rps in self._rates.items()}
        self._rates = rates
        return rates
