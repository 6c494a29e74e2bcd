"""For `infida check`: the sites at which no model can ever meet a task's needs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from infida.network import Network, Site
from infida.network.schema import TaskSpec
from infida.node.exchange.query import Head, Query

_MOST_NAMED = 3


def unmet_needs(network: Network, sites: Mapping[str, Site | str]) -> list[str]:
    """Return a warning for each task whose needs no model can meet at some entry node.

    `sites` has a text in place of a site where this machine cannot work out the node's figures.
    """
    lacking: defaultdict[str, dict[str, None]] = defaultdict(dict)
    for name, task in network.tasks.items():
        if not _needs(task):
            continue
        for entry in network.entries:
            if not any(
                _can_serve(network, sites[n], task, ms) for n, ms in _nodes(network, entry, task)
            ):
                lacking[name][network.sites.site_of[entry]] = None
    return [
        f"task '{name}' at {some_of([*places], 'sites')}: no model can ever meet its "
        f"{_needs(network.tasks[name])}; relax that, or add memory, a faster device or a variant"
        for name, places in lacking.items()
    ]


def _needs(task: TaskSpec) -> str:
    numbers = {"min_accuracy": task.min_accuracy, "max_latency_ms": task.max_latency_ms}
    named = [f"{key} {value:g}" for key, value in numbers.items() if value]
    if task.stay_at_site:
        named.append("stay_at_site")
    return " and ".join(named)


def some_of(names: list[str], kind: str = "nodes") -> str:
    more = len(names) - _MOST_NAMED
    named = ", ".join(names[:_MOST_NAMED])
    return f"{named} and {more} more {kind}" if more > 0 else named


def _nodes(network: Network, entry: str, task: TaskSpec) -> Iterator[tuple[str, float]]:
    """Yield each node that a request from `entry` can reach, with its round-trip time in ms."""
    yield entry, 0.0
    yield from ((name, network.rtt_ms((entry, name))) for name in network.sites.siblings(entry))
    if task.stay_at_site:
        return
    for way in network.ways(entry, task.name):
        for depth, stage in enumerate(way):
            rtt_ms = network.rtt_ms((entry, *(passed[0] for passed in way[: depth + 1])))
            yield from ((name, rtt_ms) for name in stage)


def _can_serve(network: Network, site: Site | str, task: TaskSpec, rtt_ms: float) -> bool:
    head = Head(Query(), 0, rtt_ms).with_defaults_of(task)
    if isinstance(site, str):
        return any(head.is_met_by(variant.accuracy, 0) for variant in network.variants(task.name))
    fitting = [model for model in (*site.models, *site.spare) if model.memory_mb <= site.budget_mb]
    return any(
        model.task == network.holders[task.name]
        and head.is_met_by(model.accuracy, model.inference_ms)
        for model in (*site.pinned.values(), *fitting)
    )
