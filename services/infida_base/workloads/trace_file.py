"""Reading a trace from a CSV file, as servers log it and as spreadsheets save it."""

import csv
import difflib
import io
import math
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.files import encoding_of
from infida_base.progress import note
from infida_base.workloads.times import TimeFormat, format_of, number
from infida_base.workloads.trace import Trace, TraceRow

COLUMNS = ("time", "task", "entry", "count")
_SYNONYMS = {
    **dict.fromkeys(("entry node", "entry_node", "node"), "entry"),
    **dict.fromkeys(("timestamp", "@timestamp"), "time"),
}
_SEPARATORS = ",;\t|"
_TITLE_LINES = 20
# 1.000 and 1,000 mean one thousand in some countries and one in others.
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_LARGEST = 1e15
_OPEN_QUOTE = 'a " is not closed, so the rows below would be lost; close or remove it'
# DOS tools end a file with Ctrl-Z.
_BLANK = " \t\xa0\ufeff\x1a"


def read_trace(
    path: Path,
    tasks: Collection[str],
    nodes: Collection[str],
    longest_seconds: float = math.inf,
    if_longer: str = "",
) -> Trace:
    """Read a trace, and say on standard error how it was understood.

    An error names its line. `if_longer` is the advice for a trace that spans more than
    `longest_seconds`.
    """
    try:
        with path.open("rb") as file:
            # Text in another encoding is usually in a column that is not read.
            lines = io.TextIOWrapper(file, encoding_of(file.peek(4)), "replace", newline="")
            reader = _Reader(path, lines, tasks, nodes)
            trace = Trace(reader.rows(longest_seconds, if_longer))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if not trace.requests or reader.times is None:
        raise InputError(f"{path} holds no requests; add rows of {', '.join(COLUMNS)}")
    trace.origin = trace.earliest if reader.times.is_clock else 0
    trace.is_log = "count" not in reader.header
    about_counts = " (no count column, so one a row)" if trace.is_log else ""
    about_times = ", counted from the earliest" if reader.times.is_clock else ""
    note(
        f"{path}: {trace.requests:,} requests in {trace.row_count:,} rows{about_counts}, "
        f"over {_span(trace.seconds)}; times are {reader.times.name}{about_times}"
    )
    if unused := next((name for name in reader.header if _SYNONYMS.get(name) == "time"), None):
        note(f"warning: the times are from the column 'time'; rename it if '{unused}' is meant")
    return trace


def _span(seconds: float) -> str:
    for name, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {name}"
    return f"{seconds:g} s"


class _Reader:
    def __init__(
        self, path: Path, lines: Iterator[str], tasks: Collection[str], nodes: Collection[str]
    ) -> None:
        top = [line.lstrip("\ufeff") for line in islice(lines, _TITLE_LINES)]
        self._path, self._lines, self._tasks, self._nodes = path, chain(top, lines), tasks, nodes
        self._separator, self._header_line, self.header = _find_header(path, top)
        # Spreadsheets write semicolons exactly where the comma is the decimal mark.
        self._decimal_comma = self._separator == ";"
        self.times: TimeFormat | None = None

    def rows(self, longest_seconds: float, if_longer: str) -> Iterator[TraceRow]:
        columns = [self.header.index(name) for name in COLUMNS if name in self.header]
        pick, width = itemgetter(*columns), len(self.header)
        earliest, latest = math.inf, -math.inf
        for line, cells, more_lines in _records(self._path, self._lines, self._separator):
            if line <= self._header_line:
                continue
            try:
                if more_lines and self._holds_rows(cells):
                    raise ValueError(_OPEN_QUOTE)
                if len(cells) != width and any(cells[width:]):
                    raise ValueError(f"{len(cells)} values, but the header names {width}")
                row = self._row(*pick(cells + [""] * (width - len(cells))))
                if not earliest <= row.time <= latest:
                    earliest, latest = min(earliest, row.time), max(latest, row.time)
                    span = latest - (earliest if self.times and self.times.is_clock else 0)
                    if span > longest_seconds:
                        raise ValueError(
                            f"with this row the trace spans {_span(span)}, {if_longer}"
                        )
            except ValueError as error:
                if _column_names(cells) == self.header:  # Several files were joined.
                    continue
                raise InputError(f"{self._path}, line {line}: {error}") from error
            yield row

    def _holds_rows(self, cells: list[str]) -> bool:
        """Return whether a cell has swallowed the rows below it, because a quote was not closed.

        A quoted note may have several lines too, but they do not name an entry node.
        """
        return any(
            part.strip(_BLANK + '"') in self._nodes
            for cell in cells
            for text in cell.splitlines()[1:]
            for part in text.split(self._separator)
        )

    def _row(self, time: str, task: str, entry: str, count: str = "1") -> TraceRow:
        if not (time and task and entry and count):
            raise ValueError(f"{COLUMNS[[time, task, entry, count].index('')]} is missing")
        if task not in self._tasks:
            raise ValueError(f"unknown task '{task}'; {suggest(task, self._tasks)}")
        if entry not in self._nodes:
            raise ValueError(f"unknown node '{entry}'; {suggest(entry, self._nodes)}")
        requests = 1 if count == "1" else self._count(count)
        self.times = self.times or format_of(time, self._decimal_comma)
        try:
            return TraceRow(self.times.seconds(time), task, entry, requests)
        except ValueError as error:
            like = self.times.name if self.times.is_clock else "a plain number of seconds"
            reason = str(error) or f"should be {like}, as in the first row"
            raise ValueError(f"time '{time}' {reason}") from error

    def _count(self, written: str) -> int:
        if not 0 <= (count := number(written, self._decimal_comma)) <= _LARGEST:
            raise ValueError(f"count '{written}' should be a plain number, 0 or more")
        if _GROUPED.fullmatch(written) or not count.is_integer():
            raise ValueError(
                f"count '{written}' should be a whole number with no thousands separator"
            )
        return int(count)


def _records(
    path: Path, lines: Iterable[str], separator: str
) -> Iterator[tuple[int, list[str], bool]]:
    """Yield each record's first line number, its cells, and whether it has more lines."""
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for record in reader:
            if any(cells := [cell.strip(_BLANK) for cell in record]):
                yield line, cells, reader.line_num > line
            line = reader.line_num + 1
    except csv.Error as error:
        reason = _OPEN_QUOTE if reader.line_num > line else error
        raise InputError(f"{path}, line {line}: {reason}") from error


def _column_names(cells: list[str]) -> list[str]:
    names = [cell.lower() for cell in cells]
    return [name if _SYNONYMS.get(name, name) in names else _SYNONYMS[name] for name in names]


def _find_header(path: Path, top: list[str]) -> tuple[str, int, list[str]]:
    """Return the header's separator, line number and names. The header may be below a title."""
    candidates = [
        (separator, line, _column_names(cells))
        for separator in _SEPARATORS
        for line, cells, _ in _records(path, top, separator)
    ]
    separator, line, names = max(
        candidates, key=lambda found: len({*COLUMNS} & {*found[2]}), default=(",", 1, [])
    )
    # A misspelled count would silently turn every row into one request.
    like_count = difflib.get_close_matches("count", [n for n in names if len(n) < 7], cutoff=0.75)
    for column in COLUMNS:
        if names.count(column) != 1 and (column != "count" or like_count):
            fault = "has two columns" if column in names else "has no column"
            raise InputError(
                f"{path}, line {line}: the header {fault} '{column}'; "
                f"it should read {','.join(COLUMNS)}, or timestamp,task,entry for a request log"
            )
    return separator, line, names
