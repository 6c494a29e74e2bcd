"""The network under load, as its own `/network` route describes it."""

import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import urlsplit

import httpx

from infida_base.errors import InputError
from infida_base.http.forward_proxy import ForwardProxy
from infida_base.http.proxy_errors import not_a_node
from infida_base.http.settings import connection_to, is_loopback, key_headers, node_url, proxy_for
from infida_base.progress import note

_READY_SECONDS = 120
# A node that has just started may not have reported to the others yet.
_ADDRESS_SECONDS = 10


@dataclass(frozen=True)
class Target:
    name: str
    emulated: bool
    alphas: dict[str, float]
    """The alpha of each task."""
    tasks: list[str]
    entries: list[str]
    urls: dict[str, str]
    """The URL of each node. It is empty if the node's address is not known."""
    headers: dict[str, str]
    accuracies: dict[tuple[str, str, str], float] = field(default_factory=dict)
    """The accuracies that are known to differ from what an answer states.

    The key is the task, the entry node and the variant.
    """
    url: str = ""
    """The URL that the user gave."""

    def proxy(self, node: str) -> ForwardProxy | None:
        return ForwardProxy(url) if (url := proxy_for(self.urls[node])) else None


def _get(url: str, headers: dict[str, str]) -> httpx.Response:
    return httpx.get(url, headers=headers, timeout=10, **connection_to(url))


def discover(url: str) -> Target:
    url = node_url(url)
    headers = key_headers()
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
            urls={
                node["name"]: "" if node.get("url_is_default") else _from_here(node["url"], url)
                for node in network["nodes"]
            }
            | {network["node"]: url},
            headers=headers,
            url=url,
        )
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise InputError(
            f"no node answers at {url} ({error}); start one with 'infida up', or give --url"
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(not_a_node(url, response.status_code)) from error


def _from_here(address: str | None, asked_url: str) -> str:
    """Return the address if this machine can use it, or else an empty string.

    A loopback address that another machine gives leads to that machine, and not to this one.
    """
    ours, theirs = (is_loopback(urlsplit(url).hostname or "") for url in (asked_url, address or ""))
    return address if address and (ours or not theirs) else ""


def with_known_entries(target: Target) -> Target:
    """Leave out the entry nodes whose address is not known. Raise InputError if none is left."""
    target = _with_told_urls(target, target.entries)
    known = [name for name in target.entries if target.urls[name]]
    if unknown := [name for name in target.entries if not target.urls[name]]:
        if not known:
            raise InputError(_no_address(unknown))
        note(f"warning: sending to the other entry nodes only, since {_no_address(unknown)}")
    return replace(target, entries=known)


def with_addresses(target: Target, names: Collection[str]) -> Target:
    """Add the addresses of these nodes to the target. Raise InputError if one is not known."""
    target = _with_told_urls(target, names)
    if unknown := [name for name in names if not target.urls[name]]:
        raise InputError(_no_address(unknown))
    return target


def _no_address(names: list[str]) -> str:
    listed = ", ".join(names[:3])
    if len(names) > 3:
        listed += f" and {len(names) - 3:,} more"
    return (
        f"no address is known for {listed}. Start it, give it a url in the network file, or load "
        f"it alone with --url ITS_URL --entry {names[0]}"
    )


def _with_told_urls(target: Target, names: Collection[str]) -> Target:
    """Add the addresses that running nodes give for themselves in `/status`."""
    urls = dict(target.urls)
    deadline = time.monotonic() + _ADDRESS_SECONDS
    silent = [name for name in names if not urls[name]]
    while silent and time.monotonic() < deadline:
        try:
            nodes = _get(f"{target.url}/status", target.headers).json()["nodes"]
        except (httpx.HTTPError, ValueError, KeyError):
            break
        urls |= {name: _from_here(nodes.get(name, {}).get("url"), target.url) for name in silent}
        silent = [name for name in silent if "url" not in nodes.get(name, {})]
        if silent:
            time.sleep(0.25)
    return replace(target, urls=urls)


def repository_costs(target: Target, entries: Iterable[str]) -> dict[tuple[str, str], float]:
    """Return what each request type would cost at its repository.

    Wait for each entry node to be ready, and leave out those that cannot be reached.
    """
    costs = {}
    for entry in dict.fromkeys(entries):
        # This call raises an error for a kind of proxy that the senders cannot use.
        target.proxy(entry)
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
    url = target.urls[entry]
    deadline = time.monotonic() + _READY_SECONDS
    if not (answer := _get(f"{url}/readyz", target.headers)).is_success:
        note(f"Waiting for {entry}: {answer.json()['error']}")
    while not answer.is_success and time.monotonic() < deadline:
        time.sleep(0.25)
        answer = _get(f"{url}/readyz", target.headers)
    return _get(f"{url}/network", target.headers).json()["tasks"]
