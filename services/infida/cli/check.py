"""`infida check`: validate a network file and show what follows from it."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Annotated

import typer

from infida.cli import options
from infida.cli.check_change import effects
from infida.cli.check_needs import unmet_needs
from infida.cli.models.report import mixed_data_advice, off_scale_advice
from infida.cli.tables import print_table
from infida.network import Network, Site, load_network
from infida.node.execution.measuring import measured_site
from infida.simulation.link_price import FRAME_KB
from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.catalog import Variant, built_in_catalogs
from infida_models.runtime.devices import open_device
from infida_models.scales import off_scale
from infida_models.storage.store import ModelStore
from infida_models.vision.framing import USUAL_TILES

# A typical camera sends 1080p JPEGs, at a rate that is usual for detection.
_CAMERA_KB = 500
_CAMERA_FPS = 5


def check(
    network: options.NetworkArgument = "demo",
    against: Annotated[
        str | None, typer.Option(help="The file in force. Says which nodes need a restart.")
    ] = None,
) -> None:
    """Validate a network file, and print its paths and what fits where."""
    loaded = load_network(network)
    in_force = None if against is None else load_network(against)
    spec = loaded.spec
    sites = {name: _site(loaded, name) for name in loaded.nodes}
    print(
        f"{loaded.name} is valid: {len(loaded.nodes)} nodes, {len(spec.links)} links, "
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
    if in_force is not None:
        print(f"\nAgainst {against}:", *effects(in_force, loaded), sep="\n  ")
    warnings = [*loaded.doubts, *_old_proofs(loaded)]
    warnings += _missing_urls(loaded) + _narrow_links(loaded) + _mixed_scales(loaded)
    warnings += (
        _hidden_catalog(loaded)
        + _mixed_data(loaded)
        + _useless_audits(loaded)
        + _unknown_sites(loaded)
    )
    for warning in warnings + unmet_needs(loaded, sites):
        note(f"warning: {warning}")


def _old_proofs(network: Network) -> list[str]:
    if network.spec.accept_old_proofs and any(node.keys for node in network.spec.nodes):
        return [
            "a recorded proof of release 0.2.0 may still open a node; "
            "once no node is that old, write 'accept_old_proofs: false'"
        ]
    return []


def _mixed_scales(network: Network) -> list[str]:
    def advice(variants: Sequence[Variant]) -> str | None:
        names = [] if network.emulated else off_scale(variants)
        return off_scale_advice(network.catalog.path, names) if names else None

    return _by_advice(network, advice)


def _hidden_catalog(network: Network) -> list[str]:
    name = network.spec.catalog
    is_hidden = network.catalog.path != built_in_catalogs().get(name, network.catalog.path)
    return [f"the file {network.catalog.path} hides the built-in catalog '{name}'"] * is_hidden


def _mixed_data(network: Network) -> list[str]:
    return _by_advice(network, partial(mixed_data_advice, network.catalog.path))


def _by_advice(network: Network, advise: Callable[[Sequence[Variant]], str | None]) -> list[str]:
    """Return one warning for all the tasks whose variants get the same advice."""
    tasks_by_advice = defaultdict(list)
    for task in network.tasks:
        if advice := advise(network.variants(task)):
            tasks_by_advice[advice].append(task)
    warnings = []
    for advice, tasks in tasks_by_advice.items():
        more = f" (and {len(tasks) - 1} more)" if len(tasks) > 1 else ""
        warnings.append(f"task '{tasks[0]}'{more} {advice}")
    return warnings


def _useless_audits(network: Network) -> list[str]:
    """A lone detector is compared with its own tiles, and a trial with the usual family."""
    return [
        f"task '{name}' has audit, but only one variant, so there is nothing to compare"
        for name, task in network.tasks.items()
        if task.audit and not task.trial
        if [variant.kind for variant in network.variants(name)] == ["classification"]
    ]


def _unknown_sites(network: Network) -> list[str]:
    """Return a warning for each name under `accuracy_at` that is no node or site.

    It is not an error, because other networks may use the same catalog.
    """
    variants = (variant for task in network.tasks for variant in network.variants(task))
    places = {place for v in variants for place in v.accuracy_at | v.tiled_accuracy_at}
    # A source's name follows that of its site, after a slash.
    names = {place.partition("/")[0] for place in places - network.sites.members.keys()}
    return [
        f"the catalog has accuracy_at '{name}', which is no node or site; "
        + suggest(name, network.sites.members)
        for name in sorted(names - network.sites.members.keys())
    ]


def _missing_urls(network: Network) -> list[str]:
    """Return a warning for each node that others must dial and that has no `url`.

    If no node has a `url`, there is no warning: the nodes then share a machine, or `infida deploy`
    gives them addresses.
    """
    if not any(node.url for node in network.nodes.values()):
        return []
    callers: dict[str, str] = {}
    for name in network.nodes:
        ways = (way for task in network.tasks for way in network.ways(name, task))
        above = (node for way in ways for stage in way for node in stage)
        for dialled in (*network.sites.siblings(name), *above):
            callers.setdefault(dialled, name)
    return [
        f"{callers[name]} has to dial {name}, which has no url. That works only on one machine"
        for name, node in network.nodes.items()
        if name in callers and not node.url
    ]


def _narrow_links(network: Network) -> list[str]:
    frames_kb: dict[tuple[str, str], float] = {}
    for task, spec in network.tasks.items():
        sides = [variant.input.size for variant in network.variants(task) if variant.input]
        pixels = max((width * height for width, height in sides), default=416**2)
        if spec.tiles:
            pixels *= USUAL_TILES
        size_kb = min(FRAME_KB * pixels / 416**2, _CAMERA_KB) if spec.shrink else _CAMERA_KB
        for entry in network.entries:
            for link in pairwise(network.route(entry, task)):
                frames_kb[link] = max(frames_kb.get(link, 0), size_kb)
    return [
        f"the link {' > '.join(link)} is too narrow for one camera: {rate:g} Mbit/s carries "
        f"{125 * rate / size_kb:.1f} frames of {size_kb:.0f} kB a second, and a camera sends "
        f"about {_CAMERA_FPS}. Only a model at {link[0]} or below can serve the rest"
        for link, size_kb in frames_kb.items()
        if (rate := network.mbit_s(link)) and 125 * rate < _CAMERA_FPS * size_kb
    ]


def _site(network: Network, name: str) -> Site | str:
    """Return the node's site, or a text that says why this machine cannot work it out."""
    if network.emulated:
        return network.site(name)
    store = ModelStore()
    for task in network.tasks:
        if not any(map(store.locate, network.variants(task))):
            is_built_in = network.variants(task)[0].built_in
            hint = "; run 'infida models pull tiny'" if is_built_in else ""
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
            for rank, way in enumerate(network.ways(entry, task)):
                tasks_by_path[((entry,), *way), rank > 0].append(task)
    return [
        [
            " > ".join(_stage_name(network, stage) for stage in path)
            + (" (standby)" if standby else ""),
            f"{network.rtt_ms(stage[0] for stage in path):g}",
            "all" if len(tasks) == len(network.tasks) > 1 else ", ".join(tasks),
        ]
        for (path, standby), tasks in tasks_by_path.items()
    ]


def _stage_name(network: Network, stage: tuple[str, ...]) -> str:
    site = network.sites.site_of[stage[0]]
    if len(stage) > 1:
        return f"{site} ({len(stage)} nodes)"
    return stage[0] if site == stage[0] else f"{stage[0]} at {site}"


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
