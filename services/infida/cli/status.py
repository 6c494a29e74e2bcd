"""`infida status`: every node's health, load and models."""

import json
from collections import defaultdict
from typing import Any

from infida.cli import options
from infida.cli.tables import print_table
from infida.client import DEFAULT_URL, Client, InfidaError
from infida_base.errors import InputError
from infida_base.flags import AsJson

_NAMED_TASKS = 6


def status(url: options.Url = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Show every node's health, load and models."""
    try:
        with Client(url, retries=0) as client:
            report = client.status()
    except InfidaError as error:
        hint = "; start one with 'infida up', or give --url" * (error.status is None)
        raise InputError(f"{error}{hint}") from error
    if as_json:
        print(json.dumps(report))
        return
    nodes = report["nodes"]
    header = ["Node", "Health", ">In/s", ">Served/s", ">Memory MB", "Models"]
    print_table(header, [_row(name, node) for name, node in nodes.items()])
    if links := _links(nodes):
        print()
        print_table(["Link", ">Mbit/s", ">Use", ">Sent MB", ">Saved MB"], links)
    for name, node in nodes.items():
        for problem in node["problems"]:
            print(f"{name}: {problem}")
    if report["emulated"]:
        print("The devices are emulated: no model runs.")


def _row(name: str, node: dict[str, Any]) -> list[str]:
    if not node["reachable"]:
        return [name, "unreachable"]
    health = "not ready" if not node["ready"] else "degraded" if node["problems"] else "ok"
    budget = "" if node["budget_mb"] is None else f" of {node['budget_mb']:.0f}"
    entered, served = sum(node["recent"]["entered_rps"].values()), node["recent"]["served_rps"]
    memory = f"{node['used_mb']:.0f}{budget}"
    return [name, health, f"{entered:,.1f}", f"{served:,.1f}", memory, _models(node["loaded"])]


def _links(nodes: dict[str, Any]) -> list[list[str]]:
    """The links that have carried images."""
    return [
        [
            *(f"{name} > {link['link']}", f"{link['mbit_s'] or 0:g}", f"{link['use']:.0%}"),
            *(f"{link[key] / 1e6:,.1f}" for key in ("sent_bytes", "saved_bytes")),
        ]
        for name, node in nodes.items()
        for link in {peer.get("link"): peer for peer in node.get("upstream", ())}.values()
        if link.get("sent_bytes")
    ]


def _models(loaded: list[dict[str, Any]]) -> str:
    by_variant = defaultdict(list)
    for model in loaded:
        copies = f" ×{model['copies']}" * (model["copies"] > 1)
        by_variant[model["variant"]].append(model["task"] + copies)
    return "\n".join(
        f"{variant}: {', '.join(tasks) if len(tasks) <= _NAMED_TASKS else f'{len(tasks)} tasks'}"
        for variant, tasks in by_variant.items()
    )
