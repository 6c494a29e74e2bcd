"""The steps of planning that fail. The node goes on serving, and says so if one keeps failing."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple, get_args

from infida.node.telemetry.logs import log
from infida_base import clock

Step = Literal["deciding", "watching", "relaying", "saving"]

_WHAT: dict[Step, str] = {
    "deciding": "deciding which models to hold",
    "watching": "watching for a reason to plan early",
    "relaying": "answering the control messages of other nodes",
    "saving": "saving what the policy has learned",
}
_KEEPS_FAILING = 2


class _Streak(NamedTuple):
    failures: int
    first_error: str
    last_at: float


class Failures:
    def __init__(self, policy: str) -> None:
        self.totals: Counter[str] = Counter(dict.fromkeys(get_args(Step), 0))
        self._policy = policy
        self._streaks: dict[Step, _Streak] = {}
        """This has each step that failed when it last ran."""

    @contextmanager
    def noted(self, step: Step) -> Iterator[None]:
        """Run the block. If it raises, count that and go on after the block."""
        try:
            yield
        except Exception as error:
            self.totals[step] += 1
            if (streak := self._streaks.get(step)) is None:
                streak = _Streak(0, f"{type(error).__name__}: {error}", 0.0)
                log.exception("%s failed, with policy %s", _WHAT[step], self._policy)
            self._streaks[step] = _Streak(streak.failures + 1, streak.first_error, clock.now())
        else:
            if self._streaks.pop(step, None):
                log.info("%s works again", _WHAT[step])

    def forget_before(self, moment: float) -> None:
        """Forget the steps that have not run since then. A step without work cannot recover."""
        self._streaks = {step: s for step, s in self._streaks.items() if s.last_at >= moment}

    def has_failed(self, step: Step) -> bool:
        return step in self._streaks

    def problems(self) -> list[str]:
        """Return a line for each step that keeps failing.

        The text stays the same while the problem lasts, since a new text is sent up at once.
        """
        return [
            f"planning keeps failing at {_WHAT[step]}, with policy {self._policy}: {error[:200]}"
            for step, (failures, error, _) in self._streaks.items()
            if failures >= _KEEPS_FAILING
        ]
