"""The latest summary of each node."""

from dataclasses import dataclass
from typing import Self

from infida.node.status.messages import Event, Status, Summary
from infida_base import clock


@dataclass(frozen=True, slots=True)
class Entry:
    made: float
    valid_seconds: float
    stamp: float
    status: Status | None
    """The ages of the status's events count from `made`."""

    @classmethod
    def of(cls, status: Status, valid_seconds: float, age_seconds: float = 0.0) -> Self:
        return cls(clock.now() - age_seconds, valid_seconds, round(clock.wall(), 3), status)

    def is_current(self, now: float) -> bool:
        return self.status is not None and now < self.made + self.valid_seconds

    def as_summary(self, now: float, extra_seconds: float = 0.0) -> Summary:
        age = round(max(0.0, now - self.made), 2)
        return Summary(age, self.valid_seconds + extra_seconds, self.stamp, self.status)

    def events_at(self, now: float) -> list[Event]:
        """Return the status's events, with their ages counted up to `now`."""
        events = self.status["events"] if self.status else []
        return [{**e, "age_seconds": round(e["age_seconds"] + now - self.made, 1)} for e in events]


class Directory(dict[str, Entry]):
    def take(self, name: str, summary: Summary) -> bool:
        """Store the summary, unless it is already known or is older.

        Return whether it was stored.
        """
        made, old = clock.now() - summary.age_seconds, self.get(name)
        status = summary.status
        if old and old.status and (old.stamp == summary.stamp or old.made > made):
            return False
        if status is not None and "events" not in status:
            status["events"] = old.events_at(made) if old else []
        self[name] = Entry(made, summary.valid_seconds, summary.stamp, status)
        return True
