"""Drawing the edits that an operator makes to the file of a running network."""

from collections.abc import Callable
from random import Random

from infida.rehearsal.search import files
from infida.rehearsal.search.files import TASK_KEYS, TASK_NAMES, Keys


def draw_edited(rng: Random, network: Keys) -> Keys:
    """Return the file after one or two edits."""
    for edit in rng.choices([*_EDITS], [*_EDITS.values()], k=rng.choice([1, 1, 2])):
        network = network | edit(rng, network)
    return network | {"clients": _without_lost_tasks(network)}


def _add_task(rng: Random, network: Keys) -> Keys:
    tasks = [*network["tasks"]]
    position = rng.choice([0, rng.randint(0, len(tasks))])
    tasks.insert(position, files.draw_task(rng, network, _unused_name(tasks)))
    return {"tasks": tasks}


def _remove_task(rng: Random, network: Keys) -> Keys:
    tasks = [*network["tasks"]]
    if len(tasks) > 1:
        tasks.pop(rng.randrange(len(tasks)))
    return {"tasks": tasks}


def _rename_task(rng: Random, network: Keys) -> Keys:
    tasks = [*network["tasks"]]
    position = rng.randrange(len(tasks))
    tasks[position] = tasks[position] | {"name": _unused_name(tasks)}
    return {"tasks": tasks}


def _reorder_tasks(rng: Random, network: Keys) -> Keys:
    tasks = network["tasks"]
    return {"tasks": rng.choice([tasks[::-1], tasks[1:] + tasks[:1]])}


def _set_task_key(rng: Random, network: Keys) -> Keys:
    tasks = [*network["tasks"]]
    position, key = rng.randrange(len(tasks)), rng.choice([*TASK_KEYS])
    _, draw = TASK_KEYS[key]
    tasks[position] = files.made_valid(tasks[position] | {key: draw(rng, network)})
    return {"tasks": tasks}


def _remove_task_key(rng: Random, network: Keys) -> Keys:
    tasks = [dict(task) for task in network["tasks"]]
    required = ("name", "models", "repository")
    if optional := [(task, key) for task in tasks for key in task if key not in required]:
        task, key = rng.choice(optional)
        del task[key]
    return {"tasks": tasks}


def _change_budgets(rng: Random, network: Keys) -> Keys:
    return {
        "nodes": [
            node | {"memory_mb": files.draw_memory_mb(rng)} if "memory_mb" in node else node
            for node in network["nodes"]
        ]
    }


def _add_client(rng: Random, network: Keys) -> Keys:
    clients = network["clients"] or files.draw_clients(rng, network["tasks"])
    return {"clients": [*clients, files.client(f"till-{len(clients)}")]}


def _unused_name(tasks: list[Keys]) -> str:
    used = {task["name"] for task in tasks}
    return next(name for name in TASK_NAMES if name not in used)


def _without_lost_tasks(network: Keys) -> list[Keys]:
    """Return the clients. One may name only tasks that the file still has."""
    names = [task["name"] for task in network["tasks"]]
    return [
        client | {"tasks": [task for task in client["tasks"] if task in names] or names[:1]}
        if "tasks" in client
        else client
        for client in network["clients"]
    ]


_EDITS: dict[Callable[[Random, Keys], Keys], int] = {
    _add_task: 3,
    _remove_task: 2,
    _rename_task: 1,
    _reorder_tasks: 2,
    _set_task_key: 4,
    _remove_task_key: 3,
    _change_budgets: 1,
    _add_client: 2,
    lambda rng, network: {"alpha": files.draw_alpha(rng)}: 1,
    lambda rng, network: {"slot_seconds": files.draw_slot_seconds(rng)}: 1,
}
"""Each edit returns the top-level keys that it changes. The number is how often it is drawn."""
