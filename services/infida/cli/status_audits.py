"""The part of `infida status` that says how good the answers are, and what that costs."""

from collections.abc import Iterator
from typing import Any

from infida.cli.tables import print_table, printable

Row = dict[str, Any]


def print_audits(nodes: dict[str, Row], trials: list[Row]) -> None:
    """`trials` are the verdicts over the whole network."""
    sources = [(name, row) for name, node in nodes.items() for row in node.get("sources", ())]
    whose = ["Node", "Task", "Source"]
    _print(
        "What each source gets, in its last 50 answers",
        [*whose, "Mostly", ">Agreement", ">Tiled", ">Sent up"],
        [[*_whose(name, row), *_gets(row)] for name, row in sources],
    )
    _print(
        "Second looks and audits, since each node started",
        [*whose, "Work", ">Frames", ">Device s", ">Sent MB", "Changed"],
        [[*_whose(name, row), *work] for name, row in sources for work in _further_work(row)],
    )
    audits = [(name, audit) for name, node in nodes.items() for audit in node.get("audits", ())]
    _print(
        "Agreement with the large model, and accuracy; * is in use",
        ["Node", "Task", "Variant", ">Agreement", ">With tiles", ">Samples", ">Here", ">Catalog"],
        [[name, a["task"], *_variant(row)] for name, a in audits for row in a["variants"]],
    )
    for line in [*_states(audits), *_audit_work(nodes)]:
        print(printable(line))
    own = [(name, row) for name, node in nodes.items() for row in node.get("trials", ())]
    several = [("all sites", row) for row in trials if row["nodes"] > 1]
    _print(
        "Trials: the lead in agreement over the usual family, on the same frames",
        ["Node", "Task", "Family", "Verdict", ">Lead", ">Samples", "Compared"],
        [[name, *_trial(row)] for name, row in several + own],
    )


def _print(title: str, header: list[str], rows: list[list[str]]) -> None:
    if rows:
        print(f"\n{title}")
        print_table(header, [[*map(printable, row)] for row in rows])


def _whose(node: str, row: Row) -> list[str]:
    return [node, row["task"], row["source"] or "(no name)"]


def _agreement(row: Row) -> str:
    if row["agreement_percent"] is None:
        return ""
    return f"{row['agreement_percent']:.0f}% ± {row['margin_percent']:.0f}"


def _gets(row: Row) -> list[str]:
    tiles = " with tiles" if row["tiles"] else ""
    return [
        f"{row['variant']}{tiles} at {row['node']}" if row["variant"] else "",
        ("POOR " if row["poor"] else "") + _agreement(row),
        f"{row['tiled_percent']:.0f}%",
        f"{row['sent_up_percent']:.0f}%",
    ]


def _further_work(row: Row) -> Iterator[list[str]]:
    for name, spent in ("second looks", row["second_looks"]), ("audits", row["audits"]):
        if spent["count"]:
            changed = ""
            if "changed_answers" in spent:
                boxes = f"{spent['added_boxes']:,} boxes more, {spent['dropped_boxes']:,} fewer"
                changed = f"{spent['changed_answers']:,} answers: {boxes}"
            costs = f"{spent['device_seconds']:,.1f}", f"{spent['sent_bytes'] / 1e6:,.1f}"
            yield [name, f"{spent['count']:,}", *costs, changed]


def _variant(row: Row) -> list[str]:
    percent, tiled = row["fell_from_percent"], row.get("with_tiles")
    was = f" (was {percent:.0f}%)" if percent else ""
    return [
        row["variant"],
        _agreement(row) + was + (" *" if row.get("in_use") else ""),
        _agreement(tiled) + (" *" if tiled["in_use"] else "") if tiled else "",
        str(row["samples"]),
        f"{row['site_accuracy']:.1f}",
        f"{row['catalog_accuracy']:.1f}",
    ]


def _states(audits: list[tuple[str, Row]]) -> Iterator[str]:
    for name, audit in audits:
        against = f" against {audit['large_model']}" if audit["large_model"] else ""
        if audit["state"] != "settled":
            yield f"{name}: audits of '{audit['task']}'{against}: {audit['state']}"


def _audit_work(nodes: dict[str, Row]) -> Iterator[str]:
    for name, node in nodes.items():
        if (work := node.get("audit_work")) and work["inferences"]:
            runs, seconds = work["inferences"], work["device_seconds"]
            yield f"{name} has run {runs:,} inferences for audits, which took {seconds:,.1f} s"


def _trial(row: Row) -> list[str]:
    lead = row["lead_percent"]
    return [
        row["task"],
        row["family"],
        row["verdict"],
        "" if lead is None else f"{lead:+.0f} ± {row['margin_percent']:.0f}",
        str(row["samples"]),
        row["note"],
    ]
