"""The times in a trace: seconds from its start, Unix times, or dates."""

import math
import re
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# From this value on, a number is a Unix time in that unit. 1e8 seconds are over three years.
_UNITS = {
    "Unix nanoseconds": (1e17, 1e9),
    "Unix microseconds": (1e14, 1e6),
    "Unix milliseconds": (1e11, 1e3),
    "Unix seconds": (1e8, 1),
    "seconds from the start": (0, 1),
}
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?"
_LOCAL_DATE = re.compile(rf"(\d{{1,4}})([./-])(\d{{1,2}})\2(\d{{1,4}}),? +{_CLOCK}", re.IGNORECASE)
_ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
_EPOCH = datetime(1970, 1, 1)
_LEAST_DIGITS = 10


class TimeFormat(NamedTuple):
    name: str
    seconds: Callable[[str], float]
    """This reads one time. It raises ValueError for a time in another format."""
    is_clock: bool = True


def number(written: str, decimal_comma: bool) -> float:
    """Return the value of a plain number, and NaN for any other text."""
    text = written.replace(",", ".") if decimal_comma else written
    return float(text) if _NUMBER.fullmatch(text) else math.nan


def format_of(first: str, decimal_comma: bool) -> TimeFormat:
    """Return the format of a file's times, judged by the first.

    Raise ValueError if that time has no known format.
    """
    if (value := number(first, decimal_comma)) >= 0:
        above = 1e3 * max(least for least, _ in _UNITS.values())
        for name, (least, per_second) in _UNITS.items():
            if value >= least:
                read = partial(_count, decimal_comma, least, above, per_second)
                return TimeFormat(name, read, is_clock=least > 0)
            above = least
    if match := _LOCAL_DATE.fullmatch(first):
        order = _order(match)
        if order == "ymd" and match[2] == "-":
            return TimeFormat("ISO dates without zones", partial(_iso_date, False))
        return TimeFormat(f"dates, {_ORDERS[order]}", partial(_local_date, order))
    try:
        zoned = _iso(first).tzinfo is not None
    except ValueError:
        raise ValueError(
            f"time '{first}' should be a plain number of seconds, 0 or more, a Unix time, or a "
            "date like 2026-01-31T14:05:09Z"
        ) from None
    return TimeFormat(f"ISO dates with{'' if zoned else 'out'} zones", partial(_iso_date, zoned))


def _count(decimal_comma: bool, least: float, above: float, per_second: float, text: str) -> float:
    if not least <= (value := number(text, decimal_comma)) < above:
        raise ValueError
    if least and "e" in text.lower() and len(text.lower().partition("e")[0]) <= _LEAST_DIGITS:
        raise ValueError("has lost digits in a spreadsheet; format that column as whole numbers")
    return value / per_second


def _iso(text: str) -> datetime:
    return datetime.fromisoformat(text.upper().replace(" UTC", "Z").replace(" +", "+"))


def _iso_date(zoned: bool, text: str) -> float:
    try:
        moment = _iso(text)
    except ValueError:
        if zoned:
            raise ValueError from None
        # Spreadsheets drop the zero from an hour such as 09.
        return _local_date("ymd", text)
    if zoned != (moment.tzinfo is not None):
        raise ValueError
    return (moment - (_EPOCH.replace(tzinfo=UTC) if zoned else _EPOCH)).total_seconds()


def _order(match: re.Match[str]) -> str:
    if len(match[1]) > 2:
        return "ymd"
    if match[2] == "." or int(match[1]) > 12:
        return "dmy"
    if int(match[3]) > 12:
        return "mdy"
    raise ValueError(
        f"time '{match[0]}' may have the day or the month first; format that column as "
        "yyyy-mm-dd hh:mm:ss"
    )


def _local_date(order: str, text: str) -> float:
    if not (match := _LOCAL_DATE.fullmatch(text)):
        raise ValueError
    date = dict(zip(order, map(int, match.group(1, 3, 4)), strict=True))
    hour, half = int(match[5]), (match[8] or "").upper()
    if half:
        hour = hour % 12 + (12 if half == "PM" else 0)
    year = date["y"] + 2000 if date["y"] < 100 else date["y"]
    try:
        minute = datetime(year, date["m"], date["d"], hour, int(match[6]))
    except ValueError:
        raise ValueError from None
    return (minute - _EPOCH).total_seconds() + float((match[7] or "0").replace(",", "."))
