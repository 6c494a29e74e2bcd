"""Noticing that the node's own device has hung, or fails every run.

A call into a driver cannot be interrupted, and after some errors CUDA is unusable for the rest of
the process. So the node stops offering its models. If the device does not recover, the node exits,
for its supervisor to start it again.
"""

from infida.node.execution.pool import Pool
from infida.node.execution.runtime import Runtime
from infida.node.telemetry.logs import log

# An inference has hung when it has taken this long, and also this many times its usual time.
_LEAST_SECONDS, _TIMES_USUAL = 2.5, 10.0
EXIT_SECONDS = 30.0
"""The node exits this long after its device went out of order.

A device that was only stalled comes back in this time.
"""
HUNG = "the node's device does not answer, so it offers no models"
FAILING = "the node's device fails every run, so it offers no models"


class DeviceHung(Exception):
    """The process must end, with a status that makes its supervisor restart it."""


class Watchdog:
    def __init__(self, runtime: Runtime, pool: Pool) -> None:
        self._runtime, self._pool = runtime, pool
        self._suspected, self._since = False, 0.0
        self.problem: str | None = None
        """This is `HUNG` or `FAILING` while the device is out of order, and else None."""

    def tick(self, now: float) -> bool:
        """Return whether the device has gone out of order, or recovered, since the last tick."""
        runs = (worker.running(now) for worker in self._runtime.workers)
        late = any(taken > max(_LEAST_SECONDS, _TIMES_USUAL * usual) for taken, usual in runs)
        # After the whole process was paused, a run looks late until it gets a core again.
        hung, self._suspected = late and self._suspected, late
        # One failure may be caused by an image or a model. The pool then tests the other models.
        fails = self._pool.failures_in_a_row > 1 and (bool(self.problem) or not self._pool.offered)
        was_out = self.problem is not None
        if hung:
            self.problem = HUNG
        elif fails:
            self.problem = FAILING
        else:
            self.problem = None
        if was_out == (self.problem is not None):
            return False
        self._since = now
        if self.problem:
            fault = "does not answer" if hung else "fails every run"
            log.error("the device %s; the node exits in %g s if that lasts", fault, EXIT_SECONDS)
        else:
            log.warning("the device answers again")
        return True

    def gives_up(self, now: float) -> bool:
        return self.problem is not None and now > self._since + EXIT_SECONDS
