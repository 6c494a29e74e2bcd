"""What must hold of the nodes' logs at the end of a rehearsal."""

from collections.abc import Iterator

from infida.network import Network
from infida.rehearsal.search.cases import Case
from infida.rehearsal.timeline import Event

_RELOAD_SECONDS = 0.1


def faults_in_log(case: Case, events: list[Event]) -> Iterator[tuple[str, str]]:
    """Yield each rule that was broken, with an example."""
    for event in events:
        if event.kind == "crash":
            yield "crash", f"{event.node} raised {event.text.splitlines()[-1]}"
    if case.changed is not case.network and _placed_alike(case.network, case.changed):
        for event in _evictions_by_reloads(events):
            yield "forgetting", f"after an edit that did not concern it, {event.node} {event.text}"
    if not case.faults:
        for event in _false_reasons(case, events):
            yield "reason", f"with a working way up, {event.node} {event.text}"


def _placed_alike(before: Network, after: Network) -> bool:
    """Return whether the files differ only in their clients and in the order of their tasks."""
    left_out = {"clients", "tasks"}
    rests = [network.spec.model_dump(exclude=left_out) for network in (before, after)]
    return before.tasks == after.tasks and rests[0] == rests[1]


def _evictions_by_reloads(events: list[Event]) -> Iterator[Event]:
    reloaded_at: dict[str, float] = {}
    for event in events:
        if "is in force" in event.text:
            reloaded_at[event.node] = event.moment
        # A slot may happen to end at the same moment, and its reasons name it.
        elif (
            event.kind == "evict"
            and " in slot " not in event.text
            and event.moment < reloaded_at.get(event.node, 0) + _RELOAD_SECONDS
        ):
            yield event


def _false_reasons(case: Case, events: list[Event]) -> Iterator[Event]:
    """Yield the loads that blame other nodes, although those could take every request."""
    network = case.network
    tasks = network.tasks.values()
    if any(task.stay_at_site or task.min_accuracy or task.max_latency_ms for task in tasks):
        return
    if any(stream.min_accuracy for stream in case.streams):
        return
    # Once a node has a model, requests may use it to avoid a queue above. That counts as a limit.
    has_loaded = set()
    for event in events:
        if event.kind == "load" and event.node not in has_loaded:
            has_loaded.add(event.node)
            if "other nodes cannot" in event.text or "no other node" in event.text:
                yield event
