"""The report of a run: as JSON values, as text, as a CSV row for each second, and as a plot."""

import csv
import math
from pathlib import Path
from statistics import mean
from typing import TYPE_CHECKING, Any

from infida_base.files import replacing
from infida_loadgen import verdict
from infida_loadgen.runner import Outcome
from infida_loadgen.tally import Tally, percentile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMES = 8


def summary(outcome: Outcome) -> dict[str, Any]:
    total = outcome.total
    job = outcome.job
    result = {
        "network": job.target.name,
        "emulated": job.target.emulated,
        "seconds": outcome.seconds,
        "payload_bytes": round(mean(map(len, job.payloads))),
        **figures(total, outcome.seconds),
        "generator_is_bottleneck": total.late > verdict.NOTABLE_SHARE * total.scheduled,
        "limit": verdict.limit_of(total),
    }
    return result | {"notes": verdict.notes(total, result)}


def figures(total: Tally, seconds: float) -> dict[str, Any]:
    def per_answer(amount: float, digits: int = 2) -> float | None:
        return round(amount / total.ok, digits) if total.ok else None

    return {
        "scheduled": total.scheduled,
        "ok": total.ok,
        "shed": total.shed,
        "failed": total.failed,
        "offered_rps": round(total.scheduled / seconds, 1) if seconds else 0.0,
        "achieved_rps": round(total.ok / seconds, 1) if seconds else 0.0,
        "latency_ms": {
            "p50": percentile(total.latencies, 0.5),
            "p99": percentile(total.latencies, 0.99),
            "mean": per_answer(total.latency_ms),
        },
        "accuracy": per_answer(total.accuracy),
        "cost_ms": per_answer(total.cost_ms),
        "ntag": total.ntag,
        "served_by": dict(total.served_by.most_common()),
        "served_at_entry": per_answer(total.at_entry, 4),
        "variants": dict(total.variants.most_common()),
        "refusals": dict(total.refusals.most_common()),
        "refusal_latency_ms": {
            "p50": percentile(total.refusal_latencies, 0.5),
            "p99": percentile(total.refusal_latencies, 0.99),
        },
        "failures": dict(total.failures.most_common()),
    }


def as_text(result: dict[str, Any]) -> str:
    kind = "emulated: no model ran" if result["emulated"] else "real models"
    counts = ", ".join(f"{result[key]:,} {key}" for key in ("scheduled", "ok", "shed", "failed"))
    rows = {
        "network": f"{result['network']} ({kind})",
        "payload": f"{result['payload_bytes'] / 1000:,.1f} kB",
        "requests": f"{counts}, in {result['seconds']:g} s",
        "achieved": "{achieved_rps:,.1f} rps of the {offered_rps:,.1f} offered".format(**result),
    }
    if result["ok"]:
        rows |= {
            "latency": "p50 {p50:.1f} ms, p99 {p99:.1f} ms, mean {mean:.1f} ms".format(
                **result["latency_ms"]
            ),
            "accuracy": f"{result['accuracy']:.1f} points",
            "served by": _shares(result["served_by"]),
            "variants": _shares(result["variants"]),
            "at entry": f"{result['served_at_entry']:.0%}",
        }
    if result["ntag"] is not None:
        rows["gain"] = f"{result['ntag']:.1f} ms a request against the repository alone (NTAG)"
    if result["refusals"]:
        times = "after p50 {p50:.1f} ms, p99 {p99:.1f} ms".format(**result["refusal_latency_ms"])
        rows["refused"] = f"{times}\n{'':11}{_counts(result['refusals'])}"
    if result["failures"]:
        rows["failures"] = _counts(result["failures"])
    if result["scheduled"]:
        rows["limited by"] = verdict.in_words(result["limit"])
    if "next_command" in result:
        rows["try next"] = result["next_command"]
    lines = [f"{label:<10} {text}" for label, text in rows.items()]
    return "\n".join(lines + [f"\n{note}" for note in result["notes"]])


def _shares(counts: dict[str, int]) -> str:
    shares = [f"{name} {count / sum(counts.values()):.0%}" for name, count in counts.items()]
    if len(shares) > _MOST_NAMES:
        shares[_MOST_NAMES:] = [f"{len(shares) - _MOST_NAMES} more"]
    return ", ".join(shares)


def _counts(reasons: dict[str, int]) -> str:
    return "; ".join(f"{count:,} × {why}" for why, count in [*reasons.items()][:_MOST_NAMES])


def write_csv(outcome: Outcome, path: Path) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="") as file:
        writer = csv.DictWriter(file, outcome.rows[0] if outcome.rows else [])
        writer.writeheader()
        writer.writerows(outcome.rows)


def write_plot(outcome: Outcome, path: Path) -> None:
    with replacing(path) as scratch:
        draw(outcome).savefig(scratch, dpi=110)


def draw(outcome: Outcome, extra_panels: int = 0) -> "Figure":
    from matplotlib.figure import Figure

    panels = {
        "Requests a second": ("scheduled", "ok", "served_at_entry", "shed", "failed"),
        "Latency (ms)": ("p50_ms", "p99_ms"),
        "Gain a request (ms)": ("ntag",),
    }
    figure = Figure(figsize=(9, 7 + 2 * extra_panels), layout="constrained")
    seconds = [row["second"] for row in outcome.rows]
    target = outcome.job.target
    all_axes = figure.subplots(len(panels) + extra_panels, sharex=True)
    for axes, (label, columns) in zip(all_axes, panels.items(), strict=False):
        for column in columns:
            values = [math.nan if row[column] is None else row[column] for row in outcome.rows]
            name = column.removesuffix("_ms").replace("_", " ")
            axes.plot(seconds, values, "--" if column == "scheduled" else "-", label=name)
        if outcome.job.schedule.warmup:
            axes.axvspan(-outcome.job.schedule.warmup, 0, color="0.92", label="warm-up")
        axes.set_ylabel(label)
        axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    all_axes[-1].set_xlabel("Seconds")
    title = f"{target.name} (emulated)" if target.emulated else target.name
    figure.suptitle(title, parse_math=False)
    return figure
