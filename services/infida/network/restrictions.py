"""The part of a changed file that applies even when the rest cannot: who may do what.

It needs no model and no restart, and it leaves the nodes, links and tasks in their places.
"""

from collections.abc import Iterator
from itertools import islice

from infida.network.schema import ClientSpec, NetworkSpec, NodeSpec, TaskSpec

NOBODY = ClientSpec(name="nobody")
"""A file with this client needs a key of every caller, and accepts none."""
_MOST_NAMED = 5


def restricted(in_force: NetworkSpec, newer: NetworkSpec) -> NetworkSpec:
    """Return the file in force, with the newer file's keys, clients and `stay_at_site`.

    New keys come too, so that replacing a key locks nobody out. A node that the newer file lacks is
    shut out. What needed a key still needs one.
    """
    nodes = {each.name: each for node in newer.nodes for each in node.expanded()}
    staying = {task.name for task in newer.tasks if task.stay_at_site}
    tasks = {task.name for task in in_force.tasks}
    clients = tuple(_with_only(tasks, client) for client in newer.clients)
    return in_force.model_copy(
        update={
            "nodes": tuple(_with_keys_of(nodes, node) for node in in_force.nodes),
            "tasks": tuple(
                _staying(task) if task.name in staying else task for task in in_force.tasks
            ),
            "clients": clients or ((NOBODY,) if in_force.clients else ()),
            "accept_old_proofs": in_force.accept_old_proofs and newer.accept_old_proofs,
        }
    )


def changed_rights(before: NetworkSpec, after: NetworkSpec) -> str:
    """Return a short list of what `restricted` would change. It is empty if that is nothing."""
    changes = _changes(before, restricted(before, after))
    named = ", ".join(islice(changes, _MOST_NAMED))
    more = sum(1 for _ in changes)
    return f"{named} and {more} more" if more else named


def _changes(before: NetworkSpec, after: NetworkSpec) -> Iterator[str]:
    for old_task, task in zip(before.tasks, after.tasks, strict=True):
        if task != old_task:
            yield f"stay_at_site of '{task.name}'"
    for old_node, node in zip(before.nodes, after.nodes, strict=True):
        if node != old_node:
            yield f"the {'removal' if node.is_shut_out else 'keys'} of the node '{node.name}'"
    old, new = ({client.name: client for client in spec.clients} for spec in (before, after))
    for name in old | new:
        if name not in new:
            yield f"the removal of the client '{name}'"
        elif new[name] not in (old.get(name), NOBODY):
            yield f"the keys and limits of the client '{name}'"
    if before.accept_old_proofs != after.accept_old_proofs:
        yield "accept_old_proofs"


def _with_keys_of(newer: dict[str, NodeSpec], node: NodeSpec) -> NodeSpec:
    same = next((newer[each.name] for each in node.expanded() if each.name in newer), None)
    if same is None or same.is_shut_out or (node.keys and not same.keys):
        return node.shut_out()
    return node.model_copy(update={"keys": same.keys})


def _staying(task: TaskSpec) -> TaskSpec:
    return task.model_copy(update={"stay_at_site": True})


def _with_only(tasks: set[str], client: ClientSpec) -> ClientSpec:
    if client.tasks is None:
        return client
    return client.model_copy(update={"tasks": tuple(t for t in client.tasks if t in tasks)})
