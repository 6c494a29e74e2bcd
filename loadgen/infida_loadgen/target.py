"""The network under load, as its own `/network` route describes it."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import httpx

from infida_base.errors import InputError
from infida_base.http.forward_proxy import ForwardProxy
from infida_base.http.proxy_errors import not_a_node
from infida_base.http.settings import connection_to, key_headers, node_url, proxy_for
from infida_base.progress import note

_READY_SECONDS = 120


@dataclass(frozen=True)
class Target:
    name: str
    emulated: bool
    alphas: dict[str, float]
    """By task."""
    tasks: list[str]
    entries: list[str]
    urls: dict[str, str]
    headers: dict[str, str]
    accuracies: dict[tuple[str, str, str], float] = field(default_factory=dict)
    """By task, entry node and variant, where they are known to differ from an answer's."""

    def proxy(self, node: str) -> ForwardProxy | None:
        return ForwardProxy(url) if (url := proxy_for(self.urls[node])) else None


def _get(url: str, headers: dict[str, str]) -> httpx.Response:
    return httpx.get(url, headers=headers, timeout=10, **connection_to(url))


def discover(url: str) -> Target:
    url, headers = node_url(url), key_headers()
    try:
        response = _get(f"{url}/network", headers)
        network = response.json()
        if "error" in network:
            raise InputError(f"{url} says: {network['error']}")
        return Target(
            name=network["name"],
            emulated=network["emulated"],
            alphas={t["name"]: t.get("alpha", network["alpha"]) for t in network["tasks"]},
            tasks=[task["name"] for task in network["tasks"]],
            entries=[node["name"] for node in network["nodes"] if node["entry"]],
            urls={node["name"]: node["url"] for node in network["nodes"]} | {network["node"]: url},
            headers=headers,
        )
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise InputError(
            f"no node answers at {url} ({error}); start one with 'infida up', or give --url"
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(not_a_node(url, response.status_code)) from error


def repository_costs(target: Target, entries: Iterable[str]) -> dict[tuple[str, str], float]:
    """What each request type would cost at its repository, once its entry node is ready."""
    costs = {}
    for entry in dict.fromkeys(entries):
        target.proxy(entry)  # Refuses a kind of proxy that the senders cannot use.
        try:
            tasks = _tasks_when_ready(target, entry)
        except (httpx.HTTPError, ValueError, KeyError) as error:
            note(f"warning: cannot reach {entry} at {target.urls[entry]} ({error})")
            continue
        for task in tasks:
            if task["repository_cost_ms"] is not None:
                costs[task["name"], entry] = task["repository_cost_ms"]
    return costs


def _tasks_when_ready(target: Target, entry: str) -> Any:
    url, deadline = target.urls[entry], time.monotonic() + _READY_SECONDS
    if not (answer := _get(f"{url}/readyz", target.headers)).is_success:
        note(f"Waiting for {entry}: {answer.json()['error']}")
    while not answer.is_success and time.monotonic() < deadline:
        time.sleep(0.25)
        answer = _get(f"{url}/readyz", target.headers)
    return _get(f"{url}/network", target.headers).json()["tasks"]
