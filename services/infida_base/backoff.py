"""Waiting longer after each failure."""


class Pause:
    """A pause that doubles, up to a limit. The caller waits for `seconds`."""

    def __init__(self, first_seconds: float, longest_seconds: float) -> None:
        self.seconds = first_seconds
        self._first_seconds, self._longest_seconds = first_seconds, longest_seconds

    def double(self) -> None:
        self.seconds = min(2 * self.seconds, self._longest_seconds)

    def reset(self) -> None:
        self.seconds = self._first_seconds


class Backoff:
    """Says when to try each of several failing things again. Each has its own `Pause`."""

    def __init__(self, longest_seconds: float = 60, first_seconds: float = 1) -> None:
        self._longest_seconds, self._first_seconds = longest_seconds, first_seconds
        self._pauses: dict[object, Pause] = {}
        self._due_at: dict[object, float] = {}

    def failed(self, key: object, now: float) -> float:
        """Record a failure, and return the seconds until the next try.

        After a long time without a failure, the pause starts again from its first length.
        """
        if key in self._due_at and now <= self._due_at[key] + self._longest_seconds:
            pause = self._pauses[key]
            pause.double()
        else:
            pause = self._pauses[key] = Pause(self._first_seconds, self._longest_seconds)
        self._due_at[key] = now + pause.seconds
        return pause.seconds

    def succeeded(self, key: object) -> None:
        self._pauses.pop(key, None)
        self._due_at.pop(key, None)

    def remaining(self, key: object, now: float) -> float:
        """Return the seconds until the next try, which are 0 if it is due."""
        return max(0.0, self._due_at.get(key, now) - now)
