"""The figures of real models, for rehearsing a network that runs them."""

from functools import cache

from infida.network import Network, Performance
from infida.node.config.settings import Settings
from infida.node.execution.measuring import as_performance, node_device, pull, variants_for
from infida.rehearsal.devices import Profiles, listed
from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.profiling.profiles import measure
from infida_models.runtime.devices import Device
from infida_models.storage.store import ModelStore


def profiles_of(networks: list[Network]) -> Profiles:
    """Return the catalog's figures where it has them.

    Other nodes get the figures that are measured on this whole machine.
    """
    measured: dict[tuple[str, str, str], Performance] = {}
    for network in networks:
        devices = {
            name: node_device(Settings(str(network.path), name, co_located=1), network)
            for name in network.unlisted_nodes()
        }
        pull(network, set(devices.values()))
        on = cache(lambda device, network=network: _measure(network, device))
        for name, device in devices.items():
            measured |= {(name, *variant): found for variant, found in on(device).items()}
    if measured:
        note("note: the models' speed and memory are as measured on this machine")

    def profiles(network: Network, node: str, variant: Variant) -> Performance | None:
        key = (node, variant.key, variant.name) if variant.runnable else None
        return measured[key] if key in measured else listed(network, node, variant)

    return profiles


def _measure(network: Network, device: Device) -> dict[tuple[str, str], Performance]:
    store = ModelStore()
    return {
        (variant.key, variant.name): as_performance(measure(variant, path, device))
        for variant in variants_for(device, network, network.tasks)
        if (path := store.locate(variant))
    }
