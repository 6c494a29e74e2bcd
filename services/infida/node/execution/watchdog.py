"""Noticing that the node's own device has hung.

A call into a driver cannot be interrupted. So the node stops offering its models, and if the call
does not return, it exits, for its supervisor to start it again.
"""

from infida.node.execution.runtime import Runtime
from infida.node.telemetry.logs import log

# An inference has hung when it has taken this long, and also this many times its usual time.
_LEAST_SECONDS, _TIMES_USUAL = 2.5, 10.0
EXIT_SECONDS = 30.0
"""From then until the node exits. A device that was only stalled comes back in this time."""
HUNG = "the node's device does not answer, so it offers no models"


class DeviceHung(Exception):
    """The process must end, with a status that makes its supervisor restart it."""


class Watchdog:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._suspected = False
        self.hung_since: float | None = None

    def tick(self, now: float) -> bool:
        """True if the device has hung or recovered since the last tick."""
        runs = (worker.running(now) for worker in self._runtime.workers)
        late = any(taken > max(_LEAST_SECONDS, _TIMES_USUAL * usual) for taken, usual in runs)
        # After the whole process was paused, a run looks late until it gets a core again.
        hung, self._suspected = late and self._suspected, late
        if hung == (self.hung_since is not None):
            return False
        self.hung_since = now if hung else None
        if hung:
            log.error(
                "the device does not answer; the node exits in %g s if that lasts", EXIT_SECONDS
            )
        else:
            log.warning("the device answers again")
        return True

    def gives_up(self, now: float) -> bool:
        return self.hung_since is not None and now > self.hung_since + EXIT_SECONDS
