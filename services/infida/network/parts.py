"""The part of a network that concerns one node, for a node that has no file of its own.

A part has the node's site, the sites below it, the sites that any of those can pass, and every task
and client. So a shop's part names no other shop, and stays the same when one is added. It
has a trial only if it has one of the trial's sites.
"""

import hashlib
from functools import cached_property
from typing import Any, Literal

from pydantic import BaseModel, Field

from infida.network.reach import Reach
from infida.network.restrictions import restricted
from infida.network.schema import NetworkSpec, TaskSpec
from infida_models.catalog import VERSION as CATALOG_VERSION
from infida_models.catalog import Variant
from infida_models.labels import COCO

CATALOG_NAME = "catalog.yaml"


class Part(BaseModel):
    version: Literal[1] = 1
    name: str
    network: dict[str, Any]
    catalog: dict[str, Any]
    ports: dict[str, int]
    """These are ports of nodes that have no `url`.

    Any other such node listens on its own base port.
    """
    sender: str = ""
    """This copy came from this node."""
    revision: str = Field("", pattern=r"^[0-9a-f]*$", max_length=64)
    """This is a hash of all the rest, apart from `sender`."""

    def sent_by(self, sender: str) -> "Part":
        """Return the part with its sender, and with the revision of its present content."""
        content = self.model_copy(update={"sender": "", "revision": ""}).model_dump_json()
        revision = hashlib.sha256(content.encode()).hexdigest()[:16]
        return self.model_copy(update={"sender": sender, "revision": revision})

    def restricted_by(self, newer: NetworkSpec) -> "Part":
        """Return the part without the rights that the newer file takes away."""
        spec = NetworkSpec.model_validate(self.network)
        if (limited := restricted(spec, newer)) == spec:
            return self
        return self.model_copy(update={"network": limited.as_keys()}).sent_by(self.sender)


class Parts:
    def __init__(self, reach: Reach, sender: str, base_port: int | None) -> None:
        """`base_port` is None unless the nodes without a `url` run on the sender's machine."""
        self.reach, self._network = reach, reach.network
        self._sender, self._base_port = sender, base_port
        self._made: dict[str, Part] = {}
        self._catalogs: dict[tuple[str, ...], dict[str, Any]] = {}

    def of(self, node: str) -> Part:
        site = self._network.sites.site_of[node]
        if site not in self._made:
            self._made[site] = self._make(self._sites_for(site))
        return self._made[site]

    def _sites_for(self, site: str) -> set[str]:
        sites, tasks = self._network.sites, self._network.tasks.values()
        found = {other for each in self.reach.below[site] for other in self.reach.above(each)}
        # A file is valid only if every repository can be reached, also one that is never used.
        for repository in {name for task in tasks for name in task.repositories}:
            found.update(sites.path(sites.members[site][0], repository) or ())
        return found

    def _make(self, kept: set[str]) -> Part:
        network, sites = self._network, self._network.sites
        nodes = [node for node in network.spec.nodes if (node.site or node.name) in kept]
        links = [link for link, ends in self._links if ends <= kept]
        tasks = tuple(self._with_trial_at(task, kept) for task in network.spec.tasks)
        spec = network.with_settings(nodes=tuple(nodes), links=tuple(links), tasks=tasks).spec
        trials = tuple(network.trials[task.name] for task in tasks if task.trial)
        if trials not in self._catalogs:
            self._catalogs[trials] = self._catalog([*network.written_tasks, *trials])
        local = sorted(n for site in kept for n in sites.members[site] if not network.nodes[n].url)
        base = self._base_port
        part = Part(
            name=network.name,
            network=spec.as_keys() | {"catalog": CATALOG_NAME},
            catalog=self._catalogs[trials],
            ports={} if base is None else {name: network.port(name, base) for name in local},
        )
        return part.sent_by(self._sender)

    def _with_trial_at(self, task: TaskSpec, kept: set[str]) -> TaskSpec:
        if task.trial is None:
            return task
        sites = self._network.sites
        own = tuple(s for s in task.trial.sites if sites.site_of[sites.members[s][0]] in kept)
        trial = task.trial.model_copy(update={"sites": own}) if own else None
        return task.model_copy(update={"trial": trial})

    @cached_property
    def _links(self) -> list[tuple[Any, set[str]]]:
        """Return each link with the sites at its ends."""
        sites = self._network.sites
        return [
            (link, {sites.site_of[sites.members[end][0]] for end in link.between})
            for link in self._network.spec.links
        ]

    def _catalog(self, tasks: list[str]) -> dict[str, Any]:
        """Return a catalog with only the variants that these tasks use."""
        network, models, labels = self._network, {}, dict[str, object]()
        used = {(network.tasks[t].models, v.name) for t in tasks for v in network.variants(t)}
        for family, variants in network.catalog.families.items():
            if kept := [variant for variant in variants if (family, variant.name) in used]:
                models[family] = [_as_written(variant) for variant in kept]
                own = (v for v in kept if not v.built_in)
                labels |= {
                    v.labels: v.class_names
                    for v in own
                    if (v.labels, v.class_names) != ("coco", COCO)
                }
        return {"version": CATALOG_VERSION, "models": models, "labels": labels}


def _as_written(variant: Variant) -> dict[str, Any]:
    # No node needs `measured_on`, and a follower of an earlier release would refuse the key.
    left_out = {"class_names", "measured_on"}
    values = variant.model_dump(mode="json", exclude_defaults=True, exclude=left_out)
    if variant.built_in:
        # The rest follows from the model's name, and a catalog may not state it.
        values.pop("layout", None)
        values["input"] = variant.preprocessing.model_dump(mode="json", include={"size", "shaped"})
    elif variant.file:
        values["layout"] = variant.layout
    return values
