"""`infida status`: the network's totals, what is wrong, and each node's load and models."""

import json
from collections import defaultdict
from typing import Annotated, Any

import typer

from infida.cli import options
from infida.cli.status_audits import print_audits
from infida.cli.tables import print_table, printable
from infida.client import DEFAULT_URL, Client, InfidaError
from infida_base.errors import InputError
from infida_base.flags import AsJson

_NAMED_TASKS = 6
_MOST_NODES = 40


def status(
    url: options.Url = DEFAULT_URL,
    as_json: AsJson = False,
    search: Annotated[
        str, typer.Option(help="Only nodes with this in a name, state, version, model or problem.")
    ] = "",
    site: Annotated[str, typer.Option(help="Show this site or node in full.")] = "",
    every: Annotated[
        bool, typer.Option("--all", help=f"List every node, not only the worst {_MOST_NODES}.")
    ] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 if a chosen node has a problem.")
    ] = False,
) -> None:
    """Show the network's totals, what is wrong, and each node's load and models."""
    choice: dict[str, str | int] = {k: v for k, v in (("search", search), ("site", site)) if v}
    if not (every or as_json or site):
        choice["limit"] = _MOST_NODES
    try:
        with Client(url, retries=0) as client:
            report = client.status(**choice)
    except InfidaError as error:
        hint = "; start one with 'infida up', or give --url" if error.status is None else ""
        raise InputError(f"{error}{hint}") from error
    if "totals" not in report and (search or site):
        raise InputError(f"{report['node']} runs an earlier release, with no --search or --site")
    if as_json:
        print(json.dumps(report))
    else:
        _print(report, is_chosen=bool(search or site), in_full=bool(site))
    nodes = report["nodes"].values()
    if check and any(node["problems"] and node.get("state") != "unknown" for node in nodes):
        raise typer.Exit(1)


def _print(report: dict[str, Any], is_chosen: bool, in_full: bool) -> None:
    nodes = report["nodes"]
    totals = None if is_chosen else report.get("totals")
    if totals:
        _print_totals(totals)
    if not nodes:
        print("No node matches.")
        return
    header = ["Node", "Health", ">Seen", ">In/s", ">Served/s", ">Memory MB", "Models"]
    print_table(header, [_row(name, node) for name, node in nodes.items()])
    if (more := report.get("matches", 0) - len(nodes)) > 0:
        print(f"And {more:,} more; use --search, --site or --all.")
    if links := _links(nodes):
        print()
        print_table(["Link", ">Mbit/s", ">Use", ">Sent MB", ">Saved MB"], links)
    print_audits(nodes, totals.get("trials", []) if totals else [])
    for name, node in nodes.items():
        if in_full:
            _print_node(name, node)
        if not totals:
            for problem in node["problems"]:
                print(f"{name}: {printable(problem)}")
    if report["emulated"]:
        print("The devices are emulated: no model runs.")


def _print_totals(totals: dict[str, Any]) -> None:
    states = (f"{count:,} {state}" for state, count in reversed(totals["states"].items()) if count)
    noun = "node" if totals["nodes"] == 1 else "nodes"
    print(f"{totals['nodes']:,} {noun}: {', '.join(states)}")
    versions = totals["versions"]
    if len(versions) > 1:
        print("Versions:", ", ".join(f"{printable(v)} on {n:,}" for v, n in versions.items()))
    for row in totals["problems"]:
        more = row["count"] - len(row["nodes"])
        names = ", ".join(row["nodes"])
        if more:
            names += f" and {more:,} more"
        print(f"  {row['state']}: {names}: {printable(row['problem'])}")
    if totals["more_problems"]:
        print(f"  and {totals['more_problems']:,} more problems")
    print()
    if totals["work"]:
        _print_work(totals["work"])
        print()


def _print_work(rows: list[dict[str, Any]]) -> None:
    print_table(
        ["Last 5 min", "Family", ">Sites", ">Answered", ">Failed", ">Mean ms"],
        (
            [
                row["task"] or "(no task yet)",
                row["family"],
                f"{row.get('sites', 1):,}",
                f"{row['answered']:,}",
                f"{row['failed']:,} ({row['failed'] / (row['failed'] + row['answered'] or 1):.1%})",
                "" if row["latency_ms"] is None else f"{row['latency_ms']:,.1f}",
            ]
            for row in rows
        ),
    )


def _print_node(name: str, node: dict[str, Any]) -> None:
    facts = {
        "version": node.get("version"),
        "file": node.get("task_fingerprint", node.get("fingerprint")),
        "device": node.get("device"),
        "reaches": ", ".join(hop["node"] for hop in node.get("upstream", ()) if hop["up"]),
    }
    if known := [f"{key} {value}" for key, value in facts.items() if value]:
        print(f"\n{name}: {printable('; '.join(known))}")
    if node.get("work"):
        _print_work(node["work"])


def _row(name: str, node: dict[str, Any]) -> list[str]:
    seen = _age(node.get("last_seen_seconds"))
    if not node["reachable"]:
        return [name, node.get("state", "unreachable"), seen]
    if not node["ready"]:
        health = "not ready"
    elif node["problems"]:
        health = "degraded"
    else:
        health = "ok"
    budget = "" if node["budget_mb"] is None else f" of {node['budget_mb']:.0f}"
    entered = sum(node["recent"]["entered_rps"].values())
    served = node["recent"]["served_rps"]
    rates = (f"{entered:,.1f}", f"{served:,.1f}")
    memory = f"{node['used_mb']:.0f}{budget}"
    return [name, health, seen, *rates, memory, _models(node["loaded"])]


def _age(seconds: float | None) -> str:
    if seconds is None:
        return ""
    for unit, length in ("days", 86_400), ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit} ago"
    return "now" if seconds < 2 else f"{seconds:.0f} s ago"


def _links(nodes: dict[str, Any]) -> list[list[str]]:
    """Return a table row for each link that has carried images."""
    return [
        [
            f"{name} > {link['link']}",
            f"{link['mbit_s'] or 0:g}",
            f"{link['use']:.0%}",
            *(f"{link[key] / 1e6:,.1f}" for key in ("sent_bytes", "saved_bytes")),
        ]
        for name, node in nodes.items()
        for link in {peer.get("link"): peer for peer in node.get("upstream", ())}.values()
        if link.get("sent_bytes")
    ]


def _models(loaded: list[dict[str, Any]]) -> str:
    by_variant = defaultdict(list)
    for model in loaded:
        copies = f" ×{model['copies']}" if model["copies"] > 1 else ""
        by_variant[model["variant"]].append(model["task"] + copies)
    return "\n".join(
        f"{variant}: {', '.join(tasks) if len(tasks) <= _NAMED_TASKS else f'{len(tasks)} tasks'}"
        for variant, tasks in by_variant.items()
    )
