"""What the outcomes of one option's attempts say about using it again.

An option that refuses a request as busy is *throttled* for a moment: it gets requests only as fast
as it answers them. An option that keeps timing out, or whose clients keep hanging up, is *avoided*
until it answers again. In both states it is *limited*, and still gets a single request now and
then. That request is called a *retry*. If no request wants the retry, the option is *forgiven*
after a while, since placement would otherwise never count on it again.
"""

import math
from collections.abc import Sequence

from infida.node import tuning
from infida_base.backoff import Pause


class Health:
    def __init__(self) -> None:
        self.has_failed = False
        """While this is false, `answered` need not be called."""
        self.limited = False
        """While this is false, `allows` and `sent` need not be called."""
        self.loses_clients = False
        """This says whether the last silence ended because its client hung up."""
        self._silences = self._retries = 0
        self._silent_at = 0.0
        self._credit = 0
        """A throttled option may get this many more requests without waiting for a retry."""
        self._limited_until = self._next_retry_at = 0.0
        self._avoidance = Pause(tuning.FIRST_AVOIDANCE_SECONDS, tuning.LONGEST_AVOIDANCE_SECONDS)
        self._forgiving = Pause(tuning.FIRST_FORGIVING_SECONDS, tuning.LONGEST_FORGIVING_SECONDS)

    @classmethod
    def beside(cls, others: "Sequence[Health]", now: float) -> "Health":
        """Return the health of a new option, whose hop's other options have these.

        If they all lose their clients, the way is likely too slow for this one too. It then starts
        as avoided, with one quick retry left.
        """
        health = cls()
        if others and all(other.avoided and other.loses_clients for other in others):
            health.loses_clients, health._silent_at = True, now
            health._retries = tuning.QUICK_RETRIES - 1
            health._limit(math.inf, 0, now)
        return health

    @property
    def avoided(self) -> bool:
        return self._limited_until == math.inf

    def allows(self, now: float) -> bool:
        """Return whether the option may get a request now. This also updates `limited`."""
        self.limited = now < self._limited_until
        return not self.limited or self._credit > 0 or now >= self._next_retry_at

    def sent(self, now: float) -> None:
        """Record that the option has got a request, which uses up a credit or the retry."""
        if self._credit:
            self._credit -= 1
        elif now >= self._next_retry_at:
            if self.avoided:
                self._retries += 1
                self._avoidance.double()
                self._next_retry_at = now + self._avoidance.seconds
            else:
                self._next_retry_at = now + tuning.THROTTLED_RETRY_SECONDS

    def answered(self) -> bool:
        """Record an answer. Return True if the option was avoided until now."""
        self._silences, self.has_failed = 0, self.limited
        self._forgiving.reset()
        if not self.limited:
            return False
        self._credit += tuning.CREDIT_AN_ANSWER
        if not self.avoided:
            return False
        self._limited_until = 0.0
        return True

    def refused(self, now: float) -> None:
        """Record that the option was too busy, and throttle it unless it is avoided."""
        if self.avoided:
            return
        credit = tuning.CREDIT_AFTER_REFUSAL
        if self.limited:
            credit = min(self._credit, credit)
        self._limit(now + tuning.THROTTLE_SECONDS, credit, now + tuning.THROTTLED_RETRY_SECONDS)

    def stayed_silent(
        self, now: float, is_unreachable: bool = False, has_hung_up: bool = False
    ) -> bool:
        """Record that no answer came. Return True if this makes the option avoided."""
        self._silences += 1
        self.has_failed, self.loses_clients, self._silent_at = True, has_hung_up, now
        if self.avoided and has_hung_up and self._retries >= tuning.QUICK_RETRIES:
            self._next_retry_at = max(self._next_retry_at, now + tuning.LOST_RETRY_SECONDS)
        should_avoid = is_unreachable or self._silences >= tuning.SILENCES_TO_AVOID
        if not should_avoid or self.avoided:
            return False
        self._retries = 0
        self._avoidance.reset()
        self._limit(math.inf, 0, now + self._avoidance.seconds)
        return True

    def forgive(self, now: float) -> bool:
        """Stop avoiding the option if its retry has long gone unused. Return True if so.

        Its silences still count, so that one more makes it avoided again.
        """
        due_at = max(self._next_retry_at, self._silent_at + self._forgiving.seconds)
        if not self.avoided or now < due_at + tuning.UNUSED_RETRY_SECONDS:
            return False
        self._forgiving.double()
        self._limited_until = 0.0
        return True

    def _limit(self, until: float, credit: int, next_retry_at: float) -> None:
        self.limited = self.has_failed = True
        self._limited_until, self._credit, self._next_retry_at = until, credit, next_retry_at
