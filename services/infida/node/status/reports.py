"""What a node says about its models, its network and its problems, as JSON values."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

from infida.node.node import Node
from infida.node.peers.wire import InputSize
from infida.node.status.messages import LoadedModel

_SMALLEST_FRACTION = 0.005


def allocation(node: Node) -> dict[str, Any]:
    slots = node.slots
    fractional = []
    if slots.policy is not None:
        decision = slots.holdings.decision
        shares = decision.copies if decision.fractional is None else decision.fractional
        fractional = [
            {"task": model.task, "variant": model.variant, "copies": round(float(share), 3)}
            for model, share in zip(slots.policy.site.models, shares.tolist(), strict=True)
            if share >= _SMALLEST_FRACTION
        ]
    return {
        "node": node.name,
        "slot": slots.slot,
        "policy": slots.policy_name,
        "budget_mb": budget_mb(node),
        "used_mb": round(node.pool.used_mb, 3),
        "loaded": loaded_models(node),
        "audits": node.audits.task_rows(),
        "sources": node.audits.source_rows(with_options=True),
        "trials": node.audits.trial_rows(),
        "fractional": fractional,
    }


def budget_mb(node: Node) -> float | None:
    """Return the node's memory budget, or None if it has none. JSON cannot hold infinity."""
    return None if node.pool.budget_mb == math.inf else node.pool.budget_mb


def loaded_models(node: Node) -> list[LoadedModel]:
    """Return a row for each loaded model and task. Tasks that share a model split its memory."""
    rows = []
    for item, held in sorted(node.pool.offered.items(), key=lambda pair: str(pair[0])):
        tasks = node.network.sharers.get(item.model.task, [item.model.task])
        for task in tasks:
            row: LoadedModel = {
                "task": task,
                "variant": item.model.variant,
                "file": item.file,
                "copies": len(held.copies),
                "memory_mb": round(len(held.copies) * item.model.memory_mb / len(tasks), 3),
                "pinned": item.pinned,
            }
            if len(tasks) > 1:
                row["shared_by"] = tasks
            rows.append(row)
    return rows


def description(node: Node, told_urls: Mapping[str, str | None] = {}) -> dict[str, Any]:
    """Return the body of `/network`.

    `told_urls` has the addresses that nodes have given for themselves.
    """
    network, spec = node.network, node.network.spec
    # A tier counts the hops to the nearest repository. Tier 0 is the cloud, as in the paper.
    tasks = {task.repositories: name for name, task in network.tasks.items()}.values()
    tiers = {name: min(len(network.route(name, t)) for t in tasks) - 1 for name in network.nodes}
    entries = set(network.entries)
    urls = {n: node.settings.named_url(network, n) or told_urls.get(n) for n in network.nodes}
    return {
        "name": network.name,
        "node": node.name,
        "fingerprint": network.fingerprint,
        "emulated": network.emulated,
        "alpha": spec.alpha,
        "compute": spec.compute,
        "slot_seconds": spec.slot_seconds,
        "policy": node.slots.policy_name,
        "nodes": [
            {
                "name": name,
                "url": urls[name] or network.url(name, node.settings.base_port),
                "url_is_default": not urls[name],
                "device": other.device,
                "budget_mb": other.memory_mb,
                "tier": tiers[name],
                "site": network.sites.site_of[name],
                "entry": name in entries,
            }
            for name, other in network.nodes.items()
        ],
        "links": [
            {"between": ends, "rtt_ms": link.rtt_ms, "mbit_s": link.mbit_s}
            for link in spec.links
            for ends in product(*(network.sites.members[end] for end in link.between))
            if ends[0] != ends[1]
        ],
        "tasks": [
            {
                "name": name,
                "kind": network.variants(name)[0].kind,
                "models": task.models,
                "classes": task.classes,
                "alpha": network.alpha_of(name),
                "min_accuracy": task.min_accuracy,
                "max_latency_ms": task.max_latency_ms,
                "priority": task.priority,
                "stay_at_site": task.stay_at_site,
                "escalate": task.escalate,
                "audit": task.audit,
                "tiles": task.tiles,
                "max_detections": task.max_detections,
                "max_overlap": task.max_overlap,
                "trial": task.trial and task.trial.model_dump(),
                "inputs": _inputs(node, name) if task.shrink else {},
                "repository": network.repositories[name][0],
                "repositories": network.repositories[name],
                "path": network.route(node.name, name),
                "repository_cost_ms": node.tables[name].repository_cost_ms,
            }
            for name, task in network.tasks.items()
            if name in network.written_tasks
        ],
    }


def _inputs(node: Node, task: str) -> dict[str, dict[str, Any]]:
    """Return the input size of each real model that may serve a request from here, by variant."""
    network = node.network
    own = {
        variant.name: InputSize.of(variant)
        for variant in network.variants(task)
        if variant.input and not network.emulated and node.runtime.performance(network, variant)
    }
    inputs = {name: vars(size) for name, size in (node.tables.reachable(task).inputs | own).items()}
    if (trial := network.trials.get(task)) and network.enters_at(trial, node.name):
        inputs |= {f"{trial}/{name}": size for name, size in _inputs(node, trial).items()}
    return inputs


def problems(node: Node) -> list[str]:
    watched = node.upstream.watched
    not_ready = node.not_ready()
    found = [not_ready] if not_ready else []
    found += [f"cannot reach {p.name}: {p.problem}" for p in watched if p.up is False]
    found += [
        f"{option.offer.variant} at {option.offer.node} does not answer '{task}' in time"
        for task, option in node.tables.avoided()
    ]
    found += [f"its network file disagrees with {p.name}'s" for p in watched if p.disagrees]
    return found + [problem for source in node.problem_sources for problem in source()]
