"""What the outcomes of one option's attempts say about using it again.

An option that is refused as busy gets requests only as fast as it answers them. One that keeps
timing out, or whose clients keep hanging up, gets only a trial now and then.
"""

import math

from infida.node import tuning


class Health:
    def __init__(self) -> None:
        self.has_failed = False
        """While this is false, `answered` need not be called."""
        self.limited = False
        """While this is false, `allows` and `sent` need not be called."""
        self._silences = self._credit = 0
        self._limited_until = self._next_trial = self._pause = 0.0

    @property
    def avoided(self) -> bool:
        return self._limited_until == math.inf

    def allows(self, now: float) -> bool:
        self.limited = now < self._limited_until
        return not self.limited or self._credit > 0 or now >= self._next_trial

    def sent(self, now: float) -> None:
        if self._credit:
            self._credit -= 1
        elif now >= self._next_trial:
            if self.avoided:
                self._pause = min(2 * self._pause, tuning.LONGEST_AVOIDANCE_SECONDS)
            self._next_trial = now + self._pause

    def answered(self) -> bool:
        """True if this ends its avoidance."""
        self._silences, self.has_failed = 0, self.limited
        self._credit += tuning.CREDIT_AN_ANSWER * self.limited
        if was_avoided := self.limited and self.avoided:
            self._limited_until = 0.0
        return was_avoided

    def refused(self, now: float) -> None:
        if not self.avoided:
            left = self._credit if self.limited else tuning.CREDIT_AFTER_REFUSAL
            credit = min(left, tuning.CREDIT_AFTER_REFUSAL)
            self._limit(now + tuning.THROTTLE_SECONDS, credit, tuning.THROTTLED_TRIAL_SECONDS, now)

    def stayed_silent(self, now: float, is_unreachable: bool = False) -> bool:
        """True if this starts its avoidance."""
        self._silences, self.has_failed = self._silences + 1, True
        if (
            starts := (is_unreachable or self._silences >= tuning.SILENCES_TO_AVOID)
            and not self.avoided
        ):
            self._limit(math.inf, 0, tuning.FIRST_AVOIDANCE_SECONDS, now)
        return starts

    def _limit(self, until: float, credit: int, pause: float, now: float) -> None:
        self.limited, self._limited_until, self._credit = True, until, credit
        self._pause, self._next_trial, self.has_failed = pause, now + pause, True
