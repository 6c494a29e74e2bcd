"""A survey's results as JSON values, which the command also prints as text."""

from typing import Any

from infida.node.audits import names
from infida.survey.findings import Option
from infida.survey.surveying import Outcome, Surveyed


def as_json(source: Surveyed) -> dict[str, Any]:
    findings, rhythm, recommended = source.findings, source.rhythm, source.recommended
    return {
        "name": source.name,
        "reference": names.shown(findings.reference),
        "frames": len(findings.places),
        "frames_with_objects": findings.evidence.frames,
        "min_score": source.min_score,
        "fps": round(rhythm.fps, 2),
        "inferred_percent": round(100 * rhythm.inferred_share, 1),
        "watched_seconds": round(rhythm.seconds, 1),
        "options": [_option(source, option) for option in source.options],
        "alphas": [*map(_outcome, source.by_alpha)],
        "recommendation": recommended
        and _outcome(recommended)
        | {"cameras_per_core": round(source.cameras_a_core, 2), "good_enough": not source.doubt},
        "advice": source.advice(),
    }


def _option(source: Surveyed, option: Option) -> dict[str, Any]:
    found = option.agreement
    row = {
        "variant": option.model.variant.name,
        "tiles": option.tiles,
        "agreement": found and round(found.percent, 1),
        "margin": found and round(found.margin, 1),
        "cpu_ms": round(option.cpu_ms, 1),
        "memory_mb": option.model.profile.memory_mb,
        "cameras_per_core": round(source.rhythm.cameras_a_core(option.cpu_ms), 2),
    }
    ap = source.true_accuracies.get(option.form)
    return row if ap is None else row | {"ap": round(ap, 1)}


def _outcome(outcome: Outcome) -> dict[str, Any]:
    alpha, choice, bill = outcome
    return {
        "alpha": alpha,
        "variant": choice.option.model.variant.name,
        "tiles": choice.option.tiles,
        "latency_ms": round(choice.time_ms, 1),
        "sent_up_percent": 100 if choice.is_sent_up else 0,
        "uplink_gb_per_month": round(bill.gb_a_month, 2),
        "cloud_device_percent": round(100 * bill.cloud_share, 2),
    }
