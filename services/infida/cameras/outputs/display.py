"""The terminal's display: a progress bar for each recording, and a table of the live sources."""

from collections import Counter, deque
from collections.abc import Sequence
from statistics import median

from rich import box
from rich.console import Group
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from infida.cameras.detector import Task
from infida.cameras.reports import Output, Report
from infida.cameras.scene.objects import Counts

_RECENT_FRAMES = 50


class Status(Output):
    """What the display shows of one source."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.problem = "connecting"
        self.in_view = ""
        self.served_by = ""
        self.seconds: float | None = None
        self.time_s = 0.0
        self.frames = 0
        self.inferred = 0
        self.ended = False
        self._recent: deque[tuple[float, float | None]] = deque(maxlen=_RECENT_FRAMES)
        self._counts = Counts({}, {}, {})
        self._visits = Counter[str | None]()

    def opened(self, task: Task, seconds: float | None) -> None:
        self.seconds = seconds

    def report(self, report: Report) -> None:
        result = report.result
        self.problem = ""
        self.time_s = report.frame.time_s
        self.frames += 1
        if report.inferred:
            self.inferred += 1
        self._recent.append((self.time_s, report.latency_ms if report.inferred else None))
        self.served_by = f"{result.variant} at {result.node}"
        objects = [f"{count} {label}" for label, count in report.counts.in_view.items()]
        self.in_view = ", ".join(objects or [guess.label for guess in result.classes[:1]])
        self._counts = report.counts
        for each in report.events:
            if each.event.event_type == "entered":
                self._visits[each.event.zone] += 1

    def switched_off(self) -> None:
        self.problem = "switched off"

    def failing(self, problem: str) -> None:
        self.problem = problem

    def close(self) -> None:
        self.ended = True

    def figures(self) -> list[str]:
        """Return the rate of the recent frames, the share skipped, and the others' latency."""
        recent = list(self._recent)
        if len(recent) < 2 or self.problem or recent[-1][0] <= recent[0][0]:
            return [""] * 3
        latencies = [latency for _, latency in recent if latency is not None]
        return [
            f"{(len(recent) - 1) / (recent[-1][0] - recent[0][0]):.1f}",
            f"{1 - len(latencies) / len(recent):.0%}",
            f"{median(latencies):.0f} ms" if latencies else "",
        ]

    def shapes(self) -> list[str]:
        """Return one row of text for each zone and for each line."""
        zones = [
            f"{name}: {sum(inside.values())} inside, {self._visits[name]} entered"
            for name, inside in self._counts.zones.items()
        ]
        return zones + [
            f"{name}: {', '.join(f'{count} {way}' for way, count in ways.items())}"
            for name, ways in self._counts.lines.items()
        ]

    def summary(self, ending: str) -> str:
        share = self.inferred / max(self.frames, 1)
        totals = f"{self.name}: {self.frames} frames, {self.inferred} inferred ({share:.0%})"
        return "\n  ".join([totals + ending, *self.shapes()])


def view(statuses: Sequence[Status]) -> Group:
    bars = Table.grid(padding=(0, 2))
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in ("Camera", "fps", "Skipped", "Latency", "Served by", "In view"):
        numbers = heading in ("fps", "Skipped", "Latency")
        table.add_column(heading, justify="right" if numbers else "left")
    for status in statuses:
        name = Text(status.name, "bold")
        last = Text(status.problem or status.in_view, "yellow" if status.problem else "green")
        if shapes := status.shapes():
            last.append("\n" + "\n".join(shapes), "cyan")
        if status.seconds:
            bar = ProgressBar(status.seconds, status.time_s, width=30)
            if not status.ended:
                bars.add_row(name, bar, f"{status.time_s:.0f} of {status.seconds:.0f} s", last)
        elif not status.ended:
            table.add_row(name, *status.figures(), Text(status.served_by), last)
    return Group(*(part for part in (bars, table) if part.row_count))
