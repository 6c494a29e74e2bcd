"""`infida keys`: make keys, and record in the network file what checks them."""

from typing import Annotated

import typer

from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.flags import number
from infida_base.progress import note

app = typer.Typer(help="Make and retire keys.", no_args_is_help=True)

_File = Annotated[str, typer.Argument(metavar="NETWORK", help="The network file.")]


@app.command()
def client(
    network: _File,
    name: Annotated[str, typer.Argument(help="The application that gets the key.")],
    task: Annotated[
        list[str] | None,
        typer.Option(help="Allow only this task. Can be repeated.", show_default="all"),
    ] = None,
    rps: Annotated[
        float | None, number("The most requests a second at each node.", 0.001, 1e9, "no limit")
    ] = None,
    operator: Annotated[
        bool, typer.Option("--operator", help="Also allow the status, metrics and dashboard.")
    ] = False,
) -> None:
    """Print a new key for a client. Its earlier keys and limits stay."""
    from infida.network.editing import editing
    from infida.network.keys import new_client_key

    if operator and task:
        raise InputError("an operator sees every task; leave out --task or --operator")
    key, check = new_client_key()
    limits = {"tasks": task and [*dict.fromkeys(task)], "rps": rps, "operator": operator}
    limits = {limit: value for limit, value in limits.items() if value}
    with editing(network) as file:
        if unknown_tasks := set(task or ()) - set(file.network.written_tasks):
            unknown = next(iter(unknown_tasks))
            raise InputError(
                f"there is no task '{unknown}'; {suggest(unknown, file.network.written_tasks)}"
            )
        clients = file.written.clients
        position = next((n for n, each in enumerate(clients) if each.name == name.strip()), None)
        if position is None:
            file.add_entry("clients", {"name": name, **limits, "keys": [check]})
        else:
            file.add_to_list("clients", position, "keys", check)
            for limit, value in limits.items():
                file.set_value("clients", position, limit, value)
    print(key)
    if not clients:
        note(f"From now on every request to the nodes of {network} needs a key.")
    elif position is not None and clients[position].keys:
        _note_overlap(network, name)


@app.command()
def node(network: _File, name: Annotated[str, typer.Argument(help="A node in the file.")]) -> None:
    """Print a new key for a node, which gets it as INFIDA_NODE_KEY. Its earlier keys stay."""
    from infida.network.editing import editing
    from infida.network.keys import new_node_key

    key, check = new_node_key()
    with editing(network) as file:
        written = file.written.nodes
        names = [each.name for each in written]
        if name not in names:
            is_replica = name in file.network.nodes
            hint = "replicas share the key of their entry; " if is_replica else ""
            raise InputError(f"{network} lists no node '{name}'; {hint}{suggest(name, names)}")
        file.add_to_list("nodes", names.index(name), "keys", check)
    print(key)
    if written[names.index(name)].keys:
        _note_overlap(network, name)
    else:
        note(f"Nodes that have this file no longer accept the peer secret from '{name}'.")


@app.command()
def retire(
    network: _File, name: Annotated[str, typer.Argument(help="A client or a node.")]
) -> None:
    """Remove every key of that name but the newest."""
    from infida.network.editing import editing

    with editing(network) as file:
        holders = [
            (section, position, entry)
            for section in ("clients", "nodes")
            for position, entry in enumerate(getattr(file.written, section))
            if entry.keys
        ]
        found = [holder for holder in holders if holder[2].name == name]
        if not found:
            hint = suggest(name, [entry.name for _, _, entry in holders]) if holders else "none has"
            raise InputError(f"no client or node named '{name}' has a key; {hint}")
        for section, position, entry in found:
            file.set_value(section, position, "keys", entry.keys[-1:])
    note(f"Retired {sum(len(entry.keys) - 1 for _, _, entry in found)} of the keys of '{name}'.")


def _note_overlap(network: str, name: str) -> None:
    note(f"The earlier keys of '{name}' work until: infida keys retire {network} {name}")
