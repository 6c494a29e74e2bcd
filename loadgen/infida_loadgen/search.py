"""The highest rate at which a network meets a latency target."""

from collections.abc import Callable
from typing import Any

Summary = dict[str, Any]

MIN_ANSWERED = 0.999
_PRECISION = 1.05
_MAX_TRIALS = 12
_LOWEST_RPS = 0.5


def meets(result: Summary, p99_ms: float) -> bool:
    answered = result["ok"] > 0 and result["ok"] >= MIN_ANSWERED * result["scheduled"]
    return bool(answered and result["latency_ms"]["p99"] <= p99_ms)


def highest_rate(
    trial: Callable[[float], Summary], first_rps: float, p99_ms: float
) -> tuple[float | None, Summary]:
    """Double the rate until a trial fails, then bisect. Return the best rate and its result.

    If no rate meets the target, return None and the last result.
    """
    held: tuple[float, Summary] | None = None
    broke = None
    rate = first_rps
    for _ in range(_MAX_TRIALS):
        if meets(result := trial(rate), p99_ms):
            held = (rate, result)
        else:
            broke = rate
        if held is None or broke is None:
            rate = rate / 2 if held is None else rate * 2
        elif broke > held[0] * _PRECISION:
            rate = (held[0] * broke) ** 0.5
        else:
            break
        if rate < _LOWEST_RPS:
            break
    return (round(held[0], 1), held[1]) if held else (None, result)
