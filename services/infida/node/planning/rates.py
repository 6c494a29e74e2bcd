"""Each request type's rate at the last plan, for its probes and for noticing a surge."""

from collections.abc import Iterable, Mapping

from infida.network import Site
from infida.node import tuning
from infida.placement import RequestType, Usage
from infida.placement.policy import Need
from infida_base import clock

# One request in a tenth of a second does not show a rate of ten.
_LEAST_SECONDS = 1.0


class Rates:
    def __init__(self) -> None:
        self._rates: dict[RequestType, tuple[float, float]] = {}
        """This has each type's last rate, and when it was measured."""
        self._needs_rps: Mapping[str, float] = {}

    def rename(self, successors: Mapping[str, str]) -> None:
        self._rates = {
            RequestType(successors[task], entry): rate
            for (task, entry), rate in self._rates.items()
            if task in successors
        }
        self._needs_rps = {successors.get(t, t): rps for t, rps in self._needs_rps.items()}

    def measure(self, site: Site, usage: Usage) -> dict[RequestType, float]:
        """Take a slot's counts, and return the seconds over which each type was counted.

        That is the time since the type's last probe, which early slots may have split.
        """
        now, counted_over = clock.now(), {}
        rates = self._rates if usage.early else {}
        for kind, count in usage.arrived.items():
            seconds = usage.seconds
            if usage.early:
                _, since = self._rates.get(kind, (0.0, now))
                seconds = max(seconds, min(now - since, site.slot_seconds), _LEAST_SECONDS)
            rates[kind], counted_over[kind] = (count / seconds, now), seconds
        self._rates, self._needs_rps = rates, _rps_by_holder(usage.needs)
        return counted_over

    def knows(self, kind: RequestType) -> bool:
        return kind in self._rates

    def is_surge(self, kind: RequestType, requests: float, seconds: float) -> bool:
        usual_rps, _ = self._rates.get(kind, (0.0, 0.0))
        return _is_surge(requests, usual_rps * seconds)

    def surging_needs(self, needs: Iterable[Need]) -> list[str]:
        """Return the holders that get many more requests with needs than at the last plan."""
        seconds = tuning.NEED_MEMORY_SECONDS
        return [
            holder
            for holder, rps in _rps_by_holder(needs).items()
            if _is_surge(rps * seconds, self._needs_rps.get(holder, 0.0) * seconds)
        ]


def _is_surge(requests: float, usual_requests: float) -> bool:
    return requests >= tuning.SURGE_REQUESTS + tuning.SURGE_FACTOR * usual_requests


def _rps_by_holder(needs: Iterable[Need]) -> dict[str, float]:
    rps: dict[str, float] = {}
    for need in needs:
        rps[need.task] = rps.get(need.task, 0.0) + need.rps
    return rps
