"""Lines for a program or a log: JSON for each frame, or events in words."""

import contextlib
import json
import math
import sys
import threading
from time import monotonic

from infida.cameras.reports import Output, Report
from infida.client import Result
from infida_base.progress import note

_REPEAT_SECONDS = 60.0
_one_line = threading.Lock()


class Lines(Output):
    """Prints the reports on standard output."""

    def __init__(self, as_json: bool, stop: threading.Event) -> None:
        self._as_json = as_json
        self._stop = stop

    def report(self, report: Report) -> None:
        minutes, seconds = divmod(round(report.frame.time_s, 1), 60)
        when = f"{report.source}  {minutes:02.0f}:{seconds:04.1f}"
        lines = [f"{when}  {each.event.in_words()}" for each in report.events]
        if self._as_json:
            lines = [json.dumps(report.as_json())]
        try:
            for line in lines:
                with _one_line:
                    print(line, flush=True)
        except BrokenPipeError:  # The reader has closed the pipe, as `head` does.
            with contextlib.suppress(OSError):
                sys.stdout.close()
            self._stop.set()
        except ValueError:  # Another source has just closed standard output for that reason.
            self._stop.set()


class Problems(Output):
    """Prints problems on standard error. One that lasts or returns is printed once a minute."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._last = ""
        self._last_at = self._warned_at = -math.inf
        self._open = False

    def failing(self, problem: str) -> None:
        if problem != self._last or monotonic() > self._last_at + _REPEAT_SECONDS:
            self._last = problem
            self._last_at = monotonic()
            self._open = True
            note(f"warning: {self._name}: {problem}; trying again")

    def report(self, report: Report) -> None:
        if self._open and report.inferred:
            self._open = False
            note(f"{self._name}: working again")
        if report.inferred:
            self._warn_of_less_than_asked(report.result)

    def _warn_of_less_than_asked(self, result: Result) -> None:
        if monotonic() < self._warned_at + _REPEAT_SECONDS:
            return
        if result.tiles_skipped:
            note(f"warning: {self._name}: a frame got no tiles ({result.tiles_skipped})")
        elif result.truncated:
            note(f"warning: {self._name}: a frame has more boxes than the task's max_detections")
        else:
            return
        self._warned_at = monotonic()
