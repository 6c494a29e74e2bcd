"""All that a source's frames could get: each form here, loaded or not, and at the other nodes."""

from collections.abc import Mapping
from typing import NamedTuple

from infida.network import Site
from infida.node.audits import names
from infida.node.routing.forms import Views
from infida.node.routing.table import Table
from infida_models.vision.framing import Size


class Prospect(NamedTuple):
    form: str
    node: str
    time_ms: float
    accuracy: float
    memory_mb: float = 0.0
    """This is the size of a model of this node that is not loaded."""

    def cost_ms(self, alpha: float) -> float:
        return self.time_ms + alpha * (100 - self.accuracy)


def prospects(
    table: Table, site: Site, frame: Size, accuracies: Mapping[str, float]
) -> list[Prospect]:
    """Return a prospect for each of the forms in `accuracies`, at each node that could run it."""
    found = []

    def add(
        variant: str, node: str, way_ms: float, run_ms: float, batch: int, size_mb: float
    ) -> None:
        for tiles in (False, True):
            if (form := names.form_name(variant, tiles)) in accuracies:
                views = Views.of(table.real_variant(variant), frame, tiles)
                time_ms = way_ms + views.time_ms(run_ms, 0.0, batch)
                found.append(Prospect(form, node, time_ms, accuracies[form], size_mb))

    for model in (*site.pinned.values(), *site.spare, *site.models):
        if model.task == table.holder:
            size_mb = 0.0 if model.variant in table.local else model.memory_mb
            add(model.variant, site.name, 0.0, model.inference_ms, model.batch, size_mb)
    for option in table.elsewhere():
        assert option.hop is not None
        offer, batch = option.offer, table.details_of(option).batch
        way_ms = offer.rtt_ms + option.hop.link.placement_ms
        add(offer.variant, offer.node, way_ms, offer.inference_ms, batch, 0.0)
    return found
