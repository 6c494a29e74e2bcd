"""Holding requests back from a path that has just turned one away.

An advert's room takes a second or two to follow a surge, and until then every excess image would be
carried to the repository and refused there. After a refusal, answers earn the right to send more.
"""

from dataclasses import dataclass

WARY_SECONDS = 1.0
_CREDIT_AN_ANSWER = 3
_CREDIT_AFTER_REFUSAL = 8
# Without answers there is no credit, so something has to find out that the path has recovered.
PROBE_SECONDS = 0.1


@dataclass(slots=True)
class _Wary:
    until: float
    next_probe: float
    credit: int = _CREDIT_AFTER_REFUSAL


class Backpressure:
    def __init__(self) -> None:
        self._by_task: dict[str, _Wary] = {}

    def refused(self, task: str, now: float) -> None:
        wary = self._by_task.setdefault(task, _Wary(now, now + PROBE_SECONDS))
        wary.until = now + WARY_SECONDS
        wary.credit = min(wary.credit, _CREDIT_AFTER_REFUSAL)

    def answered(self, task: str) -> None:
        if wary := self._by_task.get(task):
            wary.credit += _CREDIT_AN_ANSWER

    def lets_pass(self, task: str, now: float) -> bool:
        """Whether to forward a request. A yes uses up credit."""
        if (wary := self._by_task.get(task)) is None:
            return True
        if now > wary.until:
            del self._by_task[task]
        elif wary.credit:
            wary.credit -= 1
        elif now >= wary.next_probe:
            wary.next_probe = now + PROBE_SECONDS
        else:
            return False
        return True
