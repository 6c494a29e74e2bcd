"""The steps of planning that fail. The node goes on serving, and says so if one keeps failing."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

from infida.node.telemetry.logs import log

Step = Literal["deciding", "watching", "relaying", "saving"]

_WHAT: dict[Step, str] = {
    "deciding": "deciding which models to hold",
    "watching": "watching for a reason to plan early",
    "relaying": "answering the control messages of other nodes",
    "saving": "saving what the policy has learned",
}
_KEEPS_FAILING = 2


class Failures:
    def __init__(self, policy: str) -> None:
        self.totals: Counter[str] = Counter(dict.fromkeys(get_args(Step), 0))
        self._policy = policy
        self._in_a_row: dict[Step, tuple[int, str]] = {}
        """For each step that failed last time, this has how often, and the first of the errors."""

    @contextmanager
    def noted(self, step: Step) -> Iterator[None]:
        """Run the block. If it raises, count that and go on after the block."""
        try:
            yield
        except Exception as error:
            self.totals[step] += 1
            count, first = self._in_a_row.get(step, (0, f"{type(error).__name__}: {error}"))
            self._in_a_row[step] = count + 1, first
            if not count:
                log.exception("%s failed, with policy %s", _WHAT[step], self._policy)
        else:
            if self._in_a_row.pop(step, None):
                log.info("%s works again", _WHAT[step])

    def has_failed(self, step: Step) -> bool:
        return step in self._in_a_row

    def problems(self) -> list[str]:
        """Return a line for each step that keeps failing.

        The text stays the same while the problem lasts, since a new text is sent up at once.
        """
        return [
            f"planning keeps failing at {_WHAT[step]}, with policy {self._policy}: {first[:200]}"
            for step, (count, first) in self._in_a_row.items()
            if count >= _KEEPS_FAILING
        ]
