"""`infida check`: validate a network file and show what follows from it."""

import math
from collections import defaultdict

from infida.cli import options
from infida.cli.tables import print_table
from infida.network import Network, Site, load_network
from infida.node.execution.measuring import measured_site
from infida_base.errors import InputError
from infida_models.runtime.devices import open_device
from infida_models.storage.store import ModelStore


def check(network: options.NetworkArgument = "demo") -> None:
    """Validate a network file, and print its paths and what fits where."""
    loaded = load_network(network)
    spec = loaded.spec
    sites = {name: _site(loaded, name) for name in loaded.nodes}
    print(
        f"{loaded.name} is valid: {len(spec.nodes)} nodes, {len(spec.links)} links, "
        f"{len(spec.tasks)} tasks; runtime {spec.runtime}, compute {spec.compute}, "
        f"alpha {spec.alpha:g}, slots of {spec.slot_seconds:g} s\n"
    )
    print_table(["Path", ">RTT ms", "Tasks"], _paths(loaded))
    print()
    print_table(
        ["Node", "Device", ">Budget MB", "Always holds", "Copies that fit, of one variant alone"],
        [_fit(loaded, name, site) for name, site in sites.items()],
    )
    if not loaded.emulated:
        print("\nSizes are measured on this machine, for the model files that are on it.")


def _site(network: Network, name: str) -> Site | str:
    """The node's site, or why this machine cannot tell."""
    if network.emulated:
        return network.site(name)
    store = ModelStore()
    for task in network.tasks:
        if not any(map(store.locate, network.variants(task))):
            hint = "; run 'infida models pull tiny'" * bool(network.variants(task)[0].built_in)
            return f"unknown: no model of '{task}' is here{hint}"
    try:
        open_device(network.nodes[name].device)
    except InputError:
        return "unknown: this machine has no such device"
    return measured_site(network, name)


def _paths(network: Network) -> list[list[str]]:
    tasks_by_path = defaultdict(list)
    for entry in network.entries:
        for task in network.tasks:
            tasks_by_path[network.route(entry, task)].append(task)
    return [
        [
            " > ".join(path),
            f"{network.rtt_ms(path):g}",
            "all" if len(tasks) == len(network.tasks) > 1 else ", ".join(tasks),
        ]
        for path, tasks in tasks_by_path.items()
    ]


def _fit(network: Network, name: str, site: Site | str) -> list[str]:
    node = network.nodes[name]
    row = [name, node.device, "none" if node.memory_mb is None else f"{node.memory_mb:g}"]
    if isinstance(site, str):
        return [*row, "", site]
    variants = [model.variant for model in site.pinned.values()]
    pinned = ", ".join(f"{variants.count(v)} × {v}" for v in dict.fromkeys(variants))
    sizes = {model.variant: model.memory_mb for model in site.models}
    if site.budget_mb == math.inf:
        return [*row, pinned, "everything" if sizes else ""]
    counts = [f"{site.budget_mb // size:.0f} × {variant}" for variant, size in sizes.items()]
    return [*row, pinned, ", ".join(counts)]
