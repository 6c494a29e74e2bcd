"""Sums over the whole network, with which `infida status` and the dashboard begin."""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

from infida.node.audits.verdicts import TOO_EARLY, Lead, combined
from infida.node.status.states import STATES, Row

_MOST_PROBLEMS, _NAMES_A_PROBLEM = 20, 3
_MEANS = ("latency_ms", "accuracy", "gain_ms")


def totals(nodes: dict[str, Row]) -> dict[str, Any]:
    present = [status for status in nodes.values() if status["reachable"]]
    states = Counter(status["state"] for status in nodes.values())
    first_answers: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for status in present:
        for task, outcomes in status.get("first_answers", {}).items():
            first_answers[task].update(outcomes)
    problems = _problems(nodes)
    return {
        "nodes": len(nodes),
        "states": {state: states[state] for state in STATES},
        "versions": Counter(status.get("version", "earlier") for status in present),
        "problems": problems[:_MOST_PROBLEMS],
        "more_problems": max(0, len(problems) - _MOST_PROBLEMS),
        "recent": _recent([status["recent"] for status in present]),
        "work": _work(present),
        "first_answers": first_answers,
        "trials": _trials(present),
    }


def _problems(nodes: dict[str, Row]) -> list[dict[str, Any]]:
    """Return one row for each problem, most urgent first.

    Nodes with the same problem share a row.
    """
    alike: defaultdict[tuple[int, str], list[str]] = defaultdict(list)
    for name, status in nodes.items():
        if status["state"] == "unknown":
            continue
        for problem in status["problems"]:
            alike[STATES.index(status["state"]), problem].append(name)
    rows = sorted(alike.items(), key=lambda row: (row[0][0], -len(row[1])))
    return [
        {"state": STATES[rank], "problem": problem}
        | {"count": len(names), "nodes": names[:_NAMES_A_PROBLEM]}
        for (rank, problem), names in rows
    ]


def _recent(each: Collection[dict[str, Any]]) -> dict[str, Any]:
    rates: dict[str, Counter[str]] = {"entered_rps": Counter(), "answered_by_rps": Counter()}
    sums = dict.fromkeys(_MEANS, 0.0)
    for recent in each:
        if recent["entered_rps"]:
            for key, counter in rates.items():
                counter.update(recent[key])
            for key in _MEANS:
                sums[key] += (recent[key] or 0) * recent["entered_rps"].get("ok", 0)
    answered = rates["entered_rps"]["ok"]
    return {key: {n: round(rps, 2) for n, rps in c.items()} for key, c in rates.items()} | {
        key: round(total / answered, 2) if answered else None for key, total in sums.items()
    }


def _work(present: list[Row]) -> list[dict[str, Any]]:
    """Sum the work by task and family, so that a trial's sites can be compared with the others."""
    groups: defaultdict[tuple[str, str], list[tuple[str, dict[str, Any]]]] = defaultdict(list)
    for status in present:
        for row in status.get("work", ()):
            groups[row["task"], row["family"]].append((status["site"], row))
    found = []
    for (task, family), members in sorted(groups.items()):
        rows = [row for _, row in members]
        answered = sum(row["answered"] for row in rows)
        latency_ms = sum(row["answered"] * (row["latency_ms"] or 0) for row in rows)
        found.append(
            {
                "task": task,
                "family": family,
                "sites": len({site for site, _ in members}),
                "answered": answered,
                "failed": sum(row["failed"] for row in rows),
                "latency_ms": round(latency_ms / answered, 1) if answered else None,
            }
        )
    return found


def _trials(present: list[Row]) -> list[dict[str, Any]]:
    """Return each trial's verdict over all its entry nodes."""
    groups: defaultdict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)
    for status in present:
        for row in status.get("trials", ()):
            groups[row["task"], row["family"]].append(row)
    found = []
    for (task, family), rows in sorted(groups.items()):
        leads = (Lead(r["lead_percent"] or 0, r["margin_percent"] or 0, r["samples"]) for r in rows)
        lead, counts = combined(leads), Counter(row["verdict"] for row in rows)
        found.append(
            {
                "task": task,
                "family": family,
                "nodes": len(rows),
                "verdict": lead.verdict if lead else TOO_EARLY,
                "lead_percent": lead and round(lead.percent, 1),
                "margin_percent": lead and round(lead.margin, 1),
                "samples": lead.frames if lead else 0,
                "note": ", ".join(f"{verdict} at {n:,}" for verdict, n in sorted(counts.items())),
            }
        )
    return found
