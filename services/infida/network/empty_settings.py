"""Settings that limit rights, and that were left empty. They must not grant more.

A key with nothing after it is usually a list whose last item was commented out, so it gets its
strictest meaning. `null` and `[]` may be written on purpose, and keep the meaning of an absent key.
Neither is refused, because earlier releases opened such files.
"""

from collections.abc import Iterator
from typing import Any, TypeVar

from infida.network.restrictions import NOBODY
from infida.network.schema import NetworkSpec
from infida_base.document import Document, Location, Section

_Entry = TypeVar("_Entry", bound=Section)
# For a section and a key, these say what follows if nothing is written, and if it is null or [].
_MEANINGS = {
    ("clients", None): (
        "every client is refused",
        "a node that starts with this file and no INFIDA_API_KEY is open to anyone",
    ),
    ("clients", "tasks"): ("the client may use no task", "the client may use every task"),
    ("clients", "rps"): ("the client has no limit", "the client has no limit"),
    ("nodes", "keys"): (
        "the node is shut out",
        "a node that starts with this file accepts the peer secret for this one",
    ),
    ("tasks", "stay_at_site"): ("its images stay at their site", "its images may leave their site"),
    ("accept_old_proofs", None): ("old proofs are refused", "old proofs are accepted"),
}


def doubts(document: Document, spec: NetworkSpec) -> tuple[str, ...]:
    """Return a warning for each empty setting."""
    found = []
    for at, spelling in (document.blanks | dict.fromkeys(_empty_lists(spec), "[]")).items():
        if meanings := _MEANINGS.get((str(at[0]), str(at[2]) if len(at) == 3 else None)):
            message = f"it is empty, so {meanings[bool(spelling)]}; give a value, or delete the key"
            found.append(str(document.error(at, message)))
    return tuple(found)


def with_blanks_closed(document: Document, spec: NetworkSpec) -> NetworkSpec:
    blank = {at for at, spelling in document.blanks.items() if not spelling}
    if not blank:
        return spec

    def changed(section: str, entries: tuple[_Entry, ...], key: str, value: object) -> Any:
        return tuple(
            entry.model_copy(update={key: value}) if (section, n, key) in blank else entry
            for n, entry in enumerate(entries)
        )

    nodes = (
        node.shut_out() if ("nodes", n, "keys") in blank else node
        for n, node in enumerate(spec.nodes)
    )
    closed = {
        "nodes": tuple(nodes),
        "tasks": changed("tasks", spec.tasks, "stay_at_site", True),
    }
    if ("clients",) in blank:
        closed["clients"] = (NOBODY,)
    elif spec.clients:
        closed["clients"] = changed("clients", spec.clients, "tasks", ())
    if ("accept_old_proofs",) in blank:
        closed["accept_old_proofs"] = False
    return spec.model_copy(update=closed)


def kept_closed(in_force: NetworkSpec, newer: NetworkSpec) -> NetworkSpec:
    """Return the newer file, in which a list that an edit has emptied lets nobody in."""
    emptied = set(_empty_lists(newer))
    keyed = {node.name for node in in_force.nodes if node.keys}
    nodes = (
        node.shut_out() if node.name in keyed and ("nodes", n, "keys") in emptied else node
        for n, node in enumerate(newer.nodes)
    )
    clients = (NOBODY,) if in_force.clients and ("clients",) in emptied else newer.clients
    return newer.model_copy(update={"nodes": tuple(nodes), "clients": clients})


def _empty_lists(spec: NetworkSpec) -> Iterator[Location]:
    if "clients" in spec.model_fields_set and not spec.clients:
        yield ("clients",)
    for position, node in enumerate(spec.nodes):
        if "keys" in node.model_fields_set and not node.keys:
            yield "nodes", position, "keys"
