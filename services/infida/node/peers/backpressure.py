"""Throttling what is forwarded after the next hop has refused a request.

Adverts take a second or two to reflect a surge. Until then, every excess image would be sent to the
repository and refused there. While throttled, each answer allows a few more requests.
"""

from dataclasses import dataclass

THROTTLE_SECONDS = 1.0
_CREDIT_AN_ANSWER = 3
_CREDIT_AFTER_REFUSAL = 8
# With no credit, one request in this time is still sent, to see if the path has recovered.
PROBE_SECONDS = 0.1


@dataclass(slots=True)
class _Throttle:
    until: float
    next_probe: float
    credit: int = _CREDIT_AFTER_REFUSAL


class Backpressure:
    def __init__(self) -> None:
        self._by_task: dict[str, _Throttle] = {}

    def refused(self, task: str, now: float) -> None:
        throttle = self._by_task.setdefault(task, _Throttle(now, now + PROBE_SECONDS))
        throttle.until = now + THROTTLE_SECONDS
        throttle.credit = min(throttle.credit, _CREDIT_AFTER_REFUSAL)

    def answered(self, task: str) -> None:
        if throttle := self._by_task.get(task):
            throttle.credit += _CREDIT_AN_ANSWER

    def allows(self, task: str, now: float) -> bool:
        """Whether to forward a request. Returning True uses one credit."""
        if (throttle := self._by_task.get(task)) is None:
            return True
        if now > throttle.until:
            del self._by_task[task]
        elif throttle.credit:
            throttle.credit -= 1
        elif now >= throttle.next_probe:
            throttle.next_probe = now + PROBE_SECONDS
        else:
            return False
        return True
