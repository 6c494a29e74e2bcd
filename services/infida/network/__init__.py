"""The network file: its schema, its paths and what serving costs at each node.

May import the catalog from `infida_models`, and no other part of `infida`.
"""

from infida.network.loading import PRESETS, load_network
from infida.network.site import Model, Site
from infida.network.topology import Measure, Network, Performance

__all__ = ["PRESETS", "Measure", "Model", "Network", "Performance", "Site", "load_network"]
