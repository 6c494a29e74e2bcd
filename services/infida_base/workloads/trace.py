"""Recorded traffic of any length. Rows wait in a scratch file, so memory stays bounded."""

import math
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_ROW = np.dtype([("time", float), ("kind", np.int32), ("count", np.int64)])
_CHUNK_ROWS = 50_000
_FINEST_STEP_SECONDS = 0.01


class TraceRow(NamedTuple):
    time: float
    """The time is in seconds."""
    task: str
    entry: str
    count: int  # type: ignore[assignment]


class Trace:
    def __init__(self, rows: Iterable[TraceRow]) -> None:
        """The rows may come in any order."""
        self.row_count = self.requests = 0
        self.earliest, self.latest = math.inf, -math.inf
        self.origin = 0.0
        """This time counts as 0."""
        self.is_log = False
        """This is true if each row is one request at its exact time.

        Otherwise a row is a count for an interval.
        """
        self._spool = tempfile.SpooledTemporaryFile(16 << 20)  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        kinds: dict[tuple[str, str], int] = {}
        coded = ((t, kinds.setdefault((task, entry), len(kinds)), n) for t, task, entry, n in rows)
        while (chunk := np.array([*islice(coded, _CHUNK_ROWS)], _ROW)).size:
            self._spool.write(chunk.tobytes())
            self.row_count += chunk.size
            self.requests += int(chunk["count"].sum(dtype=float))
            self.earliest = min(self.earliest, float(chunk["time"].min()))
            self.latest = max(self.latest, float(chunk["time"].max()))
        self.types = [*kinds]
        """This lists each pair of a task and an entry node."""

    @property
    def seconds(self) -> float:
        """Return the time of the last row."""
        return round(self.latest - self.origin, 5)

    def counts(self, slot_seconds: float, slots: int) -> NDArray[np.int64]:
        """Return the number of requests by slot and by position in `types`."""
        counts = np.zeros((slots, len(self.types)), np.int64)
        for chunk in self._chunks(until=slots * slot_seconds):
            slot = np.minimum(chunk["time"] // slot_seconds, slots - 1).astype(int)
            np.add.at(counts, (slot, chunk["kind"]), chunk["count"])
        return counts

    def rows(self, most: int, until: float = math.inf) -> tuple[list[TraceRow], float]:
        """Return at most about `most` rows, sorted by time.

        Also return the step to which their times were rounded down.
        """
        step = _FINEST_STEP_SECONDS if self.is_log else 0
        while (merged := self._merged(step, max(most, len(self.types)), until)) is None:
            step = max(2 * step, _FINEST_STEP_SECONDS)
        return [TraceRow(t, *self.types[kind], n) for (t, kind), n in sorted(merged.items())], step

    def _merged(self, step: float, most: int, until: float) -> Counter[tuple[float, int]] | None:
        merged: Counter[tuple[float, int]] = Counter()
        for chunk in self._chunks(until):
            if step:
                chunk["time"] = (np.floor(chunk["time"] / step + 1e-6) * step).round(5)
            for time, kind, count in chunk.tolist():
                merged[time, kind] += count
            if len(merged) > most:
                return None
        return merged

    def _chunks(self, until: float) -> Iterator[NDArray[Any]]:
        self._spool.seek(0)
        while data := self._spool.read(_CHUNK_ROWS * _ROW.itemsize):
            chunk = np.frombuffer(data, _ROW).copy()
            if self.origin:
                # A float holds a Unix time only to a fraction of a microsecond.
                chunk["time"] = (chunk["time"] - self.origin).round(5)
            yield chunk[chunk["time"] < until]
