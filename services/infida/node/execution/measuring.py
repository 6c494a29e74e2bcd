"""Measuring a network's variants on this machine, ahead of running or simulating it."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache

from infida.network import Network, Performance, Site
from infida.node.config.settings import Settings
from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.profiling.profiles import Profile, measure
from infida_models.runtime.devices import Device, open_device, usable_cores
from infida_models.storage.store import ModelStore

# Trying a GPU takes seconds.
_open_once = cache(open_device)


def node_device(settings: Settings, network: Network) -> Device:
    """Return the node's device, with its share of this host's cores."""
    node = network.nodes[settings.name]
    share = max(1, usable_cores() // settings.nodes_on_this_host(network))
    device = _open_once(settings.device or node.device, node.threads or share)
    # Running side by side holds the weights twice. A budget is better spent on more models.
    if device.is_cpu and node.memory_mb is None:
        return replace(device, side_by_side=device.threads)
    return replace(device, budget_mb=node.memory_mb)


def runnable_variants(network: Network, tasks: Iterable[str]) -> list[Variant]:
    variants = {(v.key, v.name): v for t in tasks for v in network.variants(t) if v.runnable}
    return list(variants.values())


def variants_for(device: Device, network: Network, tasks: Iterable[str]) -> list[Variant]:
    """Return the tasks' variants whose precision suits the device.

    If a task has no such variant, all of its variants count. A variant whose weights alone exceed
    the budget is left out, so it is never fetched.
    """
    chosen: dict[tuple[str, str], Variant] = {}
    for task in tasks:
        real = runnable_variants(network, [task])
        suiting = [*filter(device.suits, real)] or real
        fitting = [v for v in suiting if v.least_memory_mb <= (device.budget_mb or math.inf)]
        # If none fits, the node has to measure one to say how much memory it lacks.
        chosen |= {(v.key, v.name): v for v in fitting or suiting}
    return list(chosen.values())


def as_performance(profile: Profile) -> Performance:
    return Performance(*(getattr(profile, name) for name in Performance._fields))


def measured_sites(network: Network) -> dict[str, Site]:
    """Return each node's site as if it ran on this machine.

    Missing models are pulled and measured first.
    """
    pull(network, {node_device(Settings(str(network.path), n), network) for n in network.nodes})
    return {name: measured_site(network, name) for name in network.nodes}


def pull(network: Network, devices: Iterable[Device]) -> None:
    """Fetch or build the variants that suit these devices."""
    store, failures = ModelStore(), {}
    for variant in (v for device in devices for v in variants_for(device, network, network.tasks)):
        try:
            if not variant.built_in or store.obtainable(variant):
                store.ensure(variant)
        except InputError as error:
            if not variant.built_in:
                raise
            failures[str(error)] = error
    # One publisher may be out of reach. That is fatal only for a task with no other models.
    served = (any(map(store.locate, network.variants(task))) for task in network.tasks)
    if failures and not all(served):
        raise next(iter(failures.values()))
    for failure in failures:
        note(f"warning: going on without some variants: {failure}")


def measured_site(network: Network, name: str) -> Site:
    """Return one node's site on this machine, from the model files that are already here."""
    store, device = ModelStore(), node_device(Settings(str(network.path), name), network)

    suitable = variants_for(device, network, network.tasks)

    def performance(variant: Variant) -> Performance | None:
        path = store.locate(variant) if variant in suitable else None
        return as_performance(measure(variant, path, device)) if path else None

    return network.site(name, performance)
