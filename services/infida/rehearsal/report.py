"""What a rehearsal showed: the load generator's report, its parts, and the timeline."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from infida.network import Network
from infida.rehearsal.timeline import Event
from infida.rehearsal.traffic import Rehearsed
from infida_base.files import replacing
from infida_loadgen import report
from infida_loadgen.tally import Tally

_MOST_ROWS = 20
_MOST_EVENTS = 60
_MARKS = {"load": ("^", "tab:green"), "evict": ("v", "tab:red")}


def summary(run: Rehearsed, network: Network) -> dict[str, Any]:
    def by(group_of: Callable[[str, str], str]) -> dict[str, Any]:
        groups: defaultdict[str, Tally] = defaultdict(Tally)
        for kind, tally in run.by_type.items():
            groups[group_of(*kind)].add(tally)
        return {name: report.figures(tally, run.outcome.seconds) for name, tally in groups.items()}

    timeline = [
        {"at": round(each.moment, 3), "node": each.node or None, "event": each.kind}
        | {"text": each.text, **each.fields}
        for each in run.events
    ]
    return report.summary(run.outcome) | {
        "tasks": by(lambda task, entry: task),
        "sites": by(lambda task, entry: network.sites.site_of[entry]),
        "timeline": timeline,
        "digest": run.digest,
    }


def worst_rows(groups: dict[str, Any]) -> Iterator[list[str]]:
    """Yield rows for a table. Of many groups, only those with the fewest answers get one."""
    names = [*groups]
    if len(names) > _MOST_ROWS:
        names.sort(key=lambda name: groups[name]["ok"] - groups[name]["scheduled"])
    for name in names[:_MOST_ROWS]:
        yield [name, *cells(groups[name])]
    if len(names) > _MOST_ROWS:
        yield [f"{len(names) - _MOST_ROWS:,} more"]


def cells(figures: dict[str, Any]) -> list[str]:
    latency_ms = figures["latency_ms"]
    values = latency_ms["p50"], latency_ms["p99"], figures["accuracy"], figures["ntag"]
    counts = [f"{figures[key]:,}" for key in ("scheduled", "ok", "shed", "failed")]
    return [*counts, *("" if value is None else f"{value:.1f}" for value in values)]


def timeline_lines(events: list[Event]) -> Iterator[str]:
    """Yield a line for every fault, and for an equal number of the events that follow each."""
    events = [each for each in events if each.moment >= 0]
    each_gets = max(5, _MOST_EVENTS // (1 + sum(each.kind == "fault" for each in events)))
    since_fault = 0
    for position, event in enumerate(events):
        since_fault = 0 if event.kind == "fault" else since_fault + 1
        if since_fault <= each_gets:
            yield f"{event.moment:8.1f} s  {event.node or 'FAULT':<10} {event.text}"
        elif position + 1 == len(events) or events[position + 1].kind == "fault":
            yield f"{'':12}and {since_fault - each_gets:,} more; --json lists them all"


def write_plot(run: Rehearsed, path: Path) -> None:
    figure = report.draw(run.outcome, extra_panels=1)
    *panels, models = figure.axes
    warmup = run.outcome.job.schedule.warmup
    events = [each._replace(moment=each.moment - warmup) for each in run.events if each.moment >= 0]
    nodes = [*dict.fromkeys(each.node for each in events if each.kind in _MARKS)]
    rows = {node: row for row, node in enumerate(nodes)}
    for kind, (marker, colour) in _MARKS.items():
        moments = [each.moment for each in events if each.kind == kind]
        shift = 0.15 if kind == "load" else -0.15
        places = [rows[each.node] + shift for each in events if each.kind == kind]
        models.plot(moments, places, marker, color=colour, markersize=5, label=kind)
    if len(nodes) <= _MOST_ROWS // 2:
        models.set_yticks(range(len(nodes)), nodes, parse_math=False)
    models.set_ylabel("Models, by node")
    models.set_ylim(-0.7, len(nodes) - 0.3 if nodes else 1)
    models.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for fault in (each for each in events if each.kind == "fault"):
        for axes in figure.axes:
            axes.axvline(fault.moment, color="0.4", linewidth=0.8, linestyle=":")
        panels[0].annotate(
            fault.text, (fault.moment, 1.02), xycoords=("data", "axes fraction"),
            rotation=30, fontsize=8, parse_math=False,
        )  # fmt: skip
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)
