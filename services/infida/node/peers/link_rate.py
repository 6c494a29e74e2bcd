"""Estimating a link's rate from when uploads were sent and when they had arrived.

Uploads that overlap share the link, so they are taken together as one busy period.
"""

from bisect import insort
from typing import NamedTuple

_KEPT_UPLOADS = 64
_PERIODS = 4
_RECENT_SECONDS = 1.5
# A slow period that is shorter than this may only be a busy host.
_STALL_SECONDS = 0.4
# Shapers let a short burst pass at any rate, so a higher rate needs this much evidence.
CONCLUSIVE_SECONDS, CONCLUSIVE_BYTES = 0.03, 250_000
_SHORTEST_SECONDS = 1e-4


class _Upload(NamedTuple):
    arrived: float
    sent: float
    size: int


class _Period(NamedTuple):
    size: int
    seconds: float


class LinkRate:
    def __init__(self) -> None:
        self.bytes_per_second: float | None = None
        self.may_be_higher = False
        """This is true if small uploads were much faster than the estimate.

        A larger upload has to confirm that.
        """
        self._uploads: list[_Upload] = []

    def observe(self, sent: float, arrived: float, size: int) -> None:
        insort(self._uploads, _Upload(max(arrived, sent + _SHORTEST_SECONDS), sent, size))
        del self._uploads[:-_KEPT_UPLOADS]
        periods = self._recent_periods()
        slowest = min(periods, key=lambda period: period.size / period.seconds)
        if len(periods) > 1 and slowest.seconds < _STALL_SECONDS:
            periods.remove(slowest)
        rate = sum(p.size for p in periods) / sum(p.seconds for p in periods)
        known = self.bytes_per_second
        sure = any(p.seconds >= CONCLUSIVE_SECONDS or p.size >= CONCLUSIVE_BYTES for p in periods)
        if known is None or rate < known or sure:
            self.bytes_per_second = rate
        self.may_be_higher = known is not None and not sure and rate > 2 * known

    def restart(self, bytes_per_second: float) -> None:
        """Forget the uploads so far, and use a rate that was just measured or given."""
        self._uploads, self.bytes_per_second, self.may_be_higher = [], bytes_per_second, False

    def _recent_periods(self) -> list[_Period]:
        """Return the recent busy periods, newest first."""
        newest, periods = self._uploads[-1], list[_Period]()
        end, start, size, count = newest.arrived, newest.sent, 0, 0
        for upload in reversed(self._uploads):
            old = upload.arrived < newest.arrived - _RECENT_SECONDS
            if upload.arrived <= start:
                periods.append(_Period(size, end - start))
                if old or len(periods) == _PERIODS:
                    return periods
                end, start, size, count = upload.arrived, upload.sent, 0, 0
            elif old and count > 1:
                # The link was busy throughout, so count what arrived since this one did.
                return [*periods, _Period(size, max(end - upload.arrived, _SHORTEST_SECONDS))]
            start, size, count = min(start, upload.sent), size + upload.size, count + 1
        return [*periods, _Period(size, end - start)]
