"""What a node says about its audits."""

from typing import Any

from infida.network import Network
from infida.node.audits.auditor import AuditedTask, Auditor
from infida.node.audits.evidence import LEAST_FRAMES


def audit_rows(auditor: Auditor, network: Network) -> list[dict[str, Any]]:
    """Return one row for each task that has been audited here."""
    return [
        {
            "task": name,
            "large_model": task.evidence.large or None,
            "state": _state(task),
            "variants": _variants(task, network, name),
        }
        for name, task in auditor.tasks.items()
        if task.outcomes or task.obstacle or task.evidence.frames
    ]


def audit_problems(auditor: Auditor) -> list[str]:
    """Return a line for each task whose agreement has fallen.

    The text stays the same while the problem lasts, since a new text is sent up at once.
    """
    return [
        f"agreement with the large model has fallen for '{name}'; check the cameras"
        for name, task in auditor.tasks.items()
        if task.evidence.fallen()
    ]


def _state(task: AuditedTask) -> str:
    evidence = task.evidence
    if evidence.is_blind:
        return "not used: the large model misses what the others see"
    if task.obstacle:
        return f"waiting: {task.obstacle}"
    if evidence.frames < LEAST_FRAMES:
        return f"not used yet: {evidence.frames} of {LEAST_FRAMES} frames with an object"
    return "measuring" if task.sampling.frames_wanted > 0 else "settled"


def _variants(task: AuditedTask, network: Network, name: str) -> list[dict[str, Any]]:
    evidence = task.evidence
    in_use, fallen = dict(evidence.in_use), evidence.fallen()
    return [
        {
            "variant": variant.name,
            "catalog_accuracy": variant.accuracy,
            "site_accuracy": in_use.get(variant.name, variant.accuracy),
            "agreement_percent": round(found.percent, 1),
            "margin_percent": round(evidence.margin(variant.name), 1),
            "samples": found.frames,
            "fell_from_percent": round(fallen[variant.name], 1) if variant.name in fallen else None,
        }
        for variant in network.variants(name)
        if (found := evidence.agreements.get(variant.name))
    ]
