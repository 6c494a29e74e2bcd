"""When each request is due. The schedule does not depend on the answers (an open loop)."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from infida_base.workloads.trace import Trace, TraceRow
from infida_base.workloads.traffic import Traffic

Arrivals = tuple[NDArray[np.float64], NDArray[np.int64]]
"""Two arrays that describe a batch of requests.

The first holds the sorted times, in seconds after the warm-up. The second holds each request's
position in `types`.
"""

_STEP_SECONDS = 0.25
_BURST_SECONDS = 2.0
_MOST_ROWS = 200_000
_RAMP_FROM = 0.05
# The rest of the warm-up runs at the full rate, so that placement can settle on it.
_RAMP_SHARE = 2 / 3


class Schedule(Protocol):
    @property
    def types(self) -> Sequence[tuple[str, str]]: ...
    @property
    def warmup(self) -> float: ...
    @property
    def duration(self) -> float: ...

    def arrivals(self, rng: np.random.Generator, part: int, parts: int) -> Iterator[Arrivals]:
        """Yield the requests of sender number `part` out of `parts`, in short batches."""


def _steps(begin: float, end: float) -> Iterator[tuple[float, float]]:
    count = math.ceil((end - begin) / _STEP_SECONDS)
    return pairwise(min(end, begin + step * _STEP_SECONDS) for step in range(count + 1))


@dataclass(frozen=True)
class Poisson:
    traffic: Traffic
    rps: float
    warmup: float
    duration: float

    @property
    def types(self) -> Sequence[tuple[str, str]]:
        return self.traffic.types

    def arrivals(self, rng: np.random.Generator, part: int, parts: int) -> Iterator[Arrivals]:
        for begin, end in _steps(-self.warmup, self.duration):
            rate = self.rps / parts
            if end <= 0:
                rate *= min(1, _RAMP_FROM + (begin + self.warmup) / (_RAMP_SHARE * self.warmup))
            shares = self.traffic.shares(self.traffic.phase(max(0, begin) * self.rps))
            shares = shares * self.traffic.bursts(math.floor(begin / _BURST_SECONDS))
            count = rng.poisson(rate * (end - begin) * shares.sum())
            kinds = rng.choice(len(shares), count, p=shares / shares.sum())
            yield np.sort(rng.uniform(begin, end, count)), kinds


class Replay:
    """A schedule that replays a trace.

    The requests of each row are sent at random times between that row's time and the next time in
    the file.
    """

    @classmethod
    def of(cls, trace: Trace, warmup: float, duration: float | None) -> "Replay":
        until = math.inf
        if duration and trace.row_count > _MOST_ROWS:
            until = trace.earliest - trace.origin + warmup + duration
        rows, step = trace.rows(_MOST_ROWS, until)
        return cls(rows, warmup, duration, step if trace.is_log else math.inf)

    def __init__(
        self,
        rows: Sequence[TraceRow],
        warmup: float,
        duration: float | None,
        spread: float = math.inf,
    ) -> None:
        """No request is sent more than `spread` seconds after its row's time."""
        self._spread = spread
        self.types = list(dict.fromkeys((row.task, row.entry) for row in rows))
        positions = {kind: position for position, kind in enumerate(self.types)}
        self._counts: dict[float, dict[int, int]] = defaultdict(dict)
        for row in rows:
            counts = self._counts[row.time - rows[0].time]
            position = positions[row.task, row.entry]
            counts[position] = counts.get(position, 0) + row.count
        times = list(self._counts)
        last = min(times[-1] - times[-2] if len(times) > 1 else 1, spread)
        self._edges = [*times, times[-1] + last]
        self.warmup = warmup
        self.duration = min(duration or math.inf, self._edges[-1] - warmup)

    def arrivals(self, rng: np.random.Generator, part: int, parts: int) -> Iterator[Arrivals]:
        for turn, (opens, closes) in enumerate(pairwise(self._edges)):
            kinds = np.array(list(self._counts[opens]))
            counts = np.array(list(self._counts[opens].values()))
            left = (counts + (part + turn) % parts) // parts
            closes = min(closes, opens + self._spread)
            for begin, end in _steps(opens, closes):
                if begin - self.warmup >= self.duration:
                    return
                now = rng.binomial(left, min(1, (end - begin) / (closes - begin)))
                left -= now
                times = np.sort(rng.uniform(begin, end, now.sum())) - self.warmup
                wanted = times < self.duration
                yield times[wanted], rng.permutation(np.repeat(kinds, now))[wanted]
