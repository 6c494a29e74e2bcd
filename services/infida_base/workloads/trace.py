"""Recorded traffic: a CSV file of time, task, entry node and count, as spreadsheets save it."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.files import read_text

COLUMNS = ("time", "task", "entry", "count")
_SYNONYMS = {"entry node": "entry", "entry_node": "entry", "node": "entry"}
_SEPARATORS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# 1.000 and 1,000 mean one thousand in some countries and one in others.
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_LARGEST = 1e15


class TraceRow(NamedTuple):
    time: float
    """Seconds from the start."""
    task: str
    entry: str
    count: int  # type: ignore[assignment]


def read_trace(path: Path, tasks: Collection[str], nodes: Collection[str]) -> list[TraceRow]:
    """The file's rows by time. A fault is named with its line."""
    text = read_text(path)
    separator, header_line, header = _find_header(path, text)
    rows = []
    for line, cells in _records(path, text, separator):
        if line <= header_line or _column_names(cells) == header:
            continue
        try:
            if any(cells[len(header) :]):
                raise ValueError(f"{len(cells)} values, but the header names {len(header)}")
            rows.append(_row(dict(zip(header, cells, strict=False)), separator, tasks, nodes))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from error
    if not any(row.count for row in rows):
        raise InputError(f"{path} holds no requests; add rows of {', '.join(COLUMNS)}")
    return sorted(rows, key=lambda row: row.time)


def _records(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for record in reader:
            if any(cells := [cell.strip() for cell in record]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from error


def _column_names(cells: list[str]) -> list[str]:
    return [_SYNONYMS.get(cell.lower(), cell.lower()) for cell in cells]


def _find_header(path: Path, text: str) -> tuple[str, int, list[str]]:
    """The separator, line and names of the header, which may stand below a title."""
    top = "\n".join(text.split("\n", 20)[:20])
    candidates = [
        (separator, line, _column_names(cells))
        for separator in _SEPARATORS
        for line, cells in _records(path, top, separator)
    ]
    separator, line, names = max(
        candidates, key=lambda found: len({*COLUMNS} & {*found[2]}), default=(",", 1, [])
    )
    for column in COLUMNS:
        if names.count(column) != 1:
            fault = "has two columns" if column in names else "has no column"
            raise InputError(
                f"{path}, line {line}: the header {fault} '{column}'; "
                f"it should read {','.join(COLUMNS)}"
            )
    return separator, line, names


def _row(
    cells: dict[str, str], separator: str, tasks: Collection[str], nodes: Collection[str]
) -> TraceRow:
    for column in COLUMNS:
        if not cells.get(column):
            raise ValueError(f"{column} is missing")
    for column, kind, known in (("task", "task", tasks), ("entry", "node", nodes)):
        if cells[column] not in known:
            raise ValueError(f"unknown {kind} '{cells[column]}'; {suggest(cells[column], known)}")
    count = _number("count", cells["count"], separator)
    if _GROUPED.fullmatch(cells["count"]) or not count.is_integer():
        raise ValueError(
            f"count '{cells['count']}' should be a whole number with no thousands separator"
        )
    time = _number("time", cells["time"], separator)
    return TraceRow(time, cells["task"], cells["entry"], int(count))


def _number(column: str, written: str, separator: str) -> float:
    # Spreadsheets write semicolons exactly where the comma is the decimal mark.
    text = written.replace(",", ".") if separator == ";" else written
    value = float(text) if _NUMBER.fullmatch(text) else math.nan
    if not 0 <= value <= _LARGEST:
        unit = " of seconds" if column == "time" else ""
        raise ValueError(f"{column} '{written}' should be a plain number{unit}, 0 or more")
    return value
