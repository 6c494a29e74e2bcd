"""A checked network: its paths, and each node's view of the catalog."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

from infida.network.schema import NetworkSpec, NodeSpec, TaskSpec
from infida.network.site import Model, Site
from infida.network.sites import Sites, Stage
from infida.network.trials import trial_name, with_trials, written_name
from infida_base.errors import InputError
from infida_models.catalog import BUILT_IN, Catalog, Variant
from infida_models.earlier_figures import with_earlier_figures

_PART = "part-"


class Performance(NamedTuple):
    """How one variant runs on one device."""

    memory_mb: float
    inference_ms: float
    capacity_rps: float
    load_ms: float = 0.0
    batch: int = 1


Measure = Callable[[Variant], Performance | None]
"""This returns a variant's performance on a node, or None if the node cannot run it."""


@dataclass(frozen=True)
class Network:
    name: str
    path: Path
    spec: NetworkSpec
    catalog: Catalog
    port_offsets: Mapping[str, int] = field(default_factory=dict)
    """This is added to the base port for each node. The default is its position in the file."""
    is_part: bool = False
    """This is true if the network came from another node.

    That node left out the nodes that do not concern this one.
    """
    substitutes: Mapping[str, tuple[Variant, ...]] = field(default_factory=dict)
    """By task, one node runs these in place of the catalog's variants until it has their files."""
    revision: str = field(default="", compare=False)
    """This names the part that the network was read from, if all of that part holds."""
    doubts: tuple[str, ...] = field(default=(), compare=False)
    """These are warnings about the file's empty settings."""

    @cached_property
    def as_written(self) -> "Network":
        return replace(self, substitutes={}) if self.substitutes else self

    @property
    def emulated(self) -> bool:
        return self.spec.runtime == "emulated"

    @cached_property
    def nodes(self) -> dict[str, NodeSpec]:
        """Return every node. Each replica is a node of its own."""
        return {node.name: node for written in self.spec.nodes for node in written.expanded()}

    @cached_property
    def tasks(self) -> dict[str, TaskSpec]:
        """Return every task. Each trial is a task of its own."""
        return {task.name: task for task in with_trials(self.spec.tasks)}

    @cached_property
    def written_tasks(self) -> list[str]:
        """Return the tasks that a client can ask for."""
        return [task.name for task in self.spec.tasks]

    @cached_property
    def trials(self) -> dict[str, str]:
        """Return the name that the trial has in `tasks`, for each task that has one."""
        return {task.name: trial_name(task.name) for task in self.spec.tasks if task.trial}

    def enters_at(self, task: str, node: str) -> bool:
        """Return whether the node's own clients use the task.

        At a trial's site, the trial takes the place of its task.
        """
        trial = self.tasks[task].trial
        is_tried = bool(trial and any(node in self.sites.members[site] for site in trial.sites))
        return is_tried == (task != written_name(task))

    def tasks_at(self, node: str) -> list[str]:
        """Return the tasks whose models the node may need.

        A trial is among them only on the ways up from its sites.
        """
        return self.written_tasks + [t for t, nodes in self._trial_nodes.items() if node in nodes]

    @cached_property
    def _trial_nodes(self) -> dict[str, set[str]]:
        found = {}
        for task in self.spec.tasks:
            if task.trial:
                entries = [node for site in task.trial.sites for node in self.sites.members[site]]
                stages = [s for node in entries for way in self.ways(node, task.name) for s in way]
                stages += [*map(self.sites.siblings, entries), self.repositories[task.name]]
                found[trial_name(task.name)] = set(entries).union(*stages)
        return found

    @cached_property
    def sites(self) -> Sites:
        return Sites(self.spec)

    @cached_property
    def repositories(self) -> dict[str, Stage]:
        """Return for each task the nodes that always hold a model of it, in order of preference."""
        return {
            name: tuple(node for each in task.repositories for node in self.sites.members[each])
            for name, task in self.tasks.items()
        }

    @cached_property
    def entries(self) -> list[str]:
        """Return the nodes where generated traffic enters.

        These are the nodes at the ends of paths that are no repository.
        """
        sites, ends = self.sites, {node for nodes in self.repositories.values() for node in nodes}
        others = [name for name in self.nodes if name not in ends]
        if any(len(task.repositories) > 1 for task in self.tasks.values()):
            # With several repositories, even an outermost site has several links.
            ways = (way for name in others for t in self.tasks for way in self.ways(name, t))
            passed = {node for way in ways for stage in way for node in stage}
            outermost = [name for name in others if name not in passed]
        else:
            outermost = [name for name in others if sites.graph.degree[sites.site_of[name]] == 1]
        return outermost or others or [*self.nodes]

    @cached_property
    def fingerprint(self) -> str:
        """Return a hash that is equal on nodes whose files agree, wherever the files are.

        Some changes leave it the same.
        """
        prefix = _PART if self.is_part else ""
        variants = [*map(self._listed, self.tasks)]
        # A part has a copy of the figures, so `task_fingerprint` must keep the present ones.
        if self.catalog.path.parent == BUILT_IN:
            variants = [tuple(map(with_earlier_figures, each)) for each in variants]
        return prefix + self._hash(variants, nodes={"__all__": {"keys"}})

    @cached_property
    def task_fingerprint(self) -> str:
        """Return a hash that is equal in a network and its parts.

        It leaves out nodes, links and trials.
        """
        tasks = tuple(task.model_copy(update={"trial": None}) for task in self.spec.tasks)
        network = self.with_settings(tasks=tasks)
        return network._hash(map(network._listed, network.tasks), nodes=True, links=True)

    def agrees_with(self, fingerprint: str, task_fingerprint: str) -> bool:
        """Return whether this network agrees with that of a neighbour with these fingerprints."""
        if self.is_part or fingerprint.startswith(_PART):
            return task_fingerprint == self.task_fingerprint
        return fingerprint == self.fingerprint

    def _hash(self, by_task: Iterable[Iterable[Variant]], **left_out: Any) -> str:
        variants = [[v.model_dump_json(exclude={"measured_on"}) for v in each] for each in by_task]
        # Nodes that differ in these still work together, and the first release lacks them.
        left_out |= dict.fromkeys(("catalog", "clients", "accept_old_proofs"), True)
        left_out["tasks"] = {"__all__": {"own_copy"}}
        text = self.spec.model_dump_json(exclude=left_out) + repr(variants)
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    def with_settings(self, **changes: Any) -> "Network":
        """Return the same network with other top-level values. None leaves a value as it is."""
        given = {key: value for key, value in changes.items() if value is not None}
        return replace(self, spec=self.spec.model_copy(update=given))

    def with_alpha(self, alpha: float | None) -> "Network":
        """Return the network with this alpha for every task. None leaves all as they are."""
        if alpha is None:
            return self
        tasks = tuple(task.model_copy(update={"alpha": None}) for task in self.spec.tasks)
        return self.with_settings(alpha=alpha, tasks=tasks)

    def without_keys(self) -> "Network":
        """Return the network without the keys of its nodes, and without its clients.

        This is for nodes and clients that all run in one place, and have been given no keys.
        """
        return replace(self, spec=self.spec.without_node_keys()).with_settings(clients=())

    def ways(self, start: str, task: str) -> list[list[Stage]]:
        """Return the usual way, and then one to each other repository, in order of preference."""
        ends, named = self.repositories[task], self.tasks[task].repositories
        ways = [self.sites.stages(start, named[0], ends)]
        if len(named) > 1 and start not in ends:
            ways += [self.sites.standby_stages(start, each, ends) for each in named]
        return [way for n, way in enumerate(ways) if way is not None and way not in ways[:n]]

    def has_route(self, start: str, task: str) -> bool:
        return bool(self.ways(start, task))

    def route(self, start: str, task: str) -> tuple[str, ...]:
        """Return the preferred way from `start` to the repository, by each site's first node."""
        return (start, *(stage[0] for stage in self.ways(start, task)[0]))

    def nodes_passed(self, start: str, task: str) -> tuple[str, ...]:
        """Return `route` with every node of each site, since any of them can serve the request."""
        *before, repository = self.route(start, task)
        members = (self.sites.members[self.sites.site_of[node]] for node in before)
        ends = self.repositories[task]
        return (*(node for site in members for node in site if node not in ends), repository)

    def rtt_ms(self, path: Iterable[str]) -> float:
        """Return the round trip along `path`, by the file's figures."""
        return float(sum(self.sites.rtt_ms(*hop) for hop in pairwise(path)))

    def mbit_s(self, path: Iterable[str]) -> float | None:
        """Return the rate of the narrowest link along `path` that has one in the file."""
        return min(filter(None, (self.sites.mbit_s(*hop) for hop in pairwise(path))), default=None)

    def url(self, node: str, base_port: int) -> str:
        return self.nodes[node].url or f"http://127.0.0.1:{self.port(node, base_port)}"

    def port(self, node: str, base_port: int) -> int:
        """Return the port of a node that has no `url`."""
        return base_port + (self.port_offsets or self.positions)[node]

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.nodes)}

    @cached_property
    def lowest_priority(self) -> int:
        return min(task.priority for task in self.spec.tasks)

    def alpha_of(self, task: str) -> float:
        own = self.tasks[task].alpha
        return self.spec.alpha if own is None else own

    def variants(self, task: str) -> tuple[Variant, ...]:
        return self.substitutes.get(task) or self._listed(task)

    def emulated_accuracy(
        self, variant: Variant, entry: str, source: str = "", tiles: bool = False
    ) -> float:
        """Return the accuracy that the variant is taken to have on the images of this source."""
        site = self.sites.site_of[entry]
        for place in f"{entry}/{source}", f"{site}/{source}", entry, site:
            if tiles and place in variant.tiled_accuracy_at:
                return variant.tiled_accuracy_at[place]
            if place in variant.accuracy_at:
                return variant.accuracy_at[place]
        return variant.accuracy

    def _listed(self, task: str) -> tuple[Variant, ...]:
        spec = self.tasks[task]
        family = self.catalog.families[spec.models]
        return tuple(v for v in family if spec.variants is None or v.name in spec.variants)

    @cached_property
    def holders(self) -> dict[str, str]:
        """Return each task's holder: the first task with the same loaded models, perhaps itself."""
        # A variant without a file is a separate model for each task, unless tasks pick its classes.
        one_model = {task.models for task in self.tasks.values() if task.classes}
        first: dict[object, str] = {}
        holders = {}
        for name, task in self.tasks.items():
            variants = self.variants(name)
            real = not self.emulated or all(variant.runnable for variant in variants)
            shares = (real or task.models in one_model) and not task.own_copy
            # Placement values a model by one alpha.
            same = task.models, task.repositories, self.alpha_of(name), *(v.name for v in variants)
            files = tuple(variant.key for variant in variants)
            holders[name] = first.setdefault((same, files) if shares else name, name)
        return holders

    @cached_property
    def sharers(self) -> dict[str, list[str]]:
        """Return the tasks that use each holder's models.

        Both are in the order of the tasks' names, so that no choice depends on the file's order.
        """
        sharers: dict[str, list[str]] = {}
        for task in sorted(self.tasks):
            sharers.setdefault(self.holders[task], []).append(task)
        return sharers

    @cached_property
    def representatives(self) -> dict[str, str]:
        """Return for each task the sharer whose ways up count for placement: one that may leave."""
        found: dict[str, str] = {}
        for tasks in self.sharers.values():
            found |= dict.fromkeys(tasks, min(tasks, key=lambda t: self.tasks[t].stay_at_site))
        return found

    def successors_in(self, edited: "Network") -> dict[str, str]:
        """Return for each holder the one that has its models after an edit, if it has one."""
        found = {}
        for holder, tasks in self.sharers.items():
            family = self.tasks[holder].models
            left = [t for t in (holder, *tasks) if t in edited.tasks]
            alike = [edited.holders[t] for t in left if edited.tasks[t].models == family]
            if alike:
                found[holder] = mode(alike)
        return found

    @cached_property
    def audited(self) -> set[str]:
        """Return the holders of the tasks that have `audit`."""
        return {self.holders[name] for name, task in self.tasks.items() if task.audit}

    def listed_performance(self, node: str) -> Measure:
        """Return a measure that uses the catalog's figures for the node's device."""
        device = self.nodes[node].device

        def measure(variant: Variant) -> Performance | None:
            if variant.memory_mb is None or (fps := variant.fps.get(device)) is None:
                return None
            batch = variant.batch.get(device, 1)
            return Performance(variant.memory_mb, 1000.0 * batch / fps, fps, variant.load_ms, batch)

        return measure

    def unlisted_nodes(self) -> list[str]:
        """Return the nodes of a real network for whose device some task has no listed figures."""
        if self.emulated:
            return []
        return [
            node
            for node in self.nodes
            if not all(
                any(map(self.listed_performance(node), self.variants(task))) for task in self.tasks
            )
        ]

    def site(self, node: str, measure: Measure | None = None) -> Site:
        """Return the node's view, by `measure` or else by the catalog's figures."""
        measure = measure or self.listed_performance(node)
        placeable, pinned, spare = [], {}, []
        here = set(self.tasks_at(node))
        for name, sharers in self.sharers.items():
            if here.isdisjoint(sharers):
                continue
            task, copies = self.tasks[name], max(self.tasks[each].copies for each in sharers)
            models = [
                Model(name, variant.name, variant.accuracy, max_copies=copies, **run._asdict())
                for variant in self.variants(name)
                if (run := measure(variant))
            ]
            if node not in self.repositories[name]:
                placeable += models
            elif models:
                least = min(self.tasks[each].min_accuracy or 0 for each in sharers)
                good_enough = [model for model in models if model.accuracy >= least] or models
                pinned[name] = min(good_enough, key=lambda m: m.cost_ms(self.alpha_of(m.task)))
                spare += [model for model in models if model is not pinned[name]]
            else:
                raise InputError(
                    f"repository '{node}' can run no variant of '{task.models}' for task '{name}'"
                )
        budget = self.nodes[node].memory_mb
        needed = sum(model.memory_mb for model in pinned.values())
        if budget is not None and needed > budget:
            raise InputError(
                f"repository '{node}' needs {math.ceil(needed)} MB for the models that it must "
                f"hold but has {budget:g}; raise its memory_mb or remove that key"
            )
        lowest = self.lowest_priority
        ranked = sorted(self.tasks.values(), key=lambda task: task.priority)
        return Site(
            name=node,
            alpha=self.spec.alpha,
            slot_seconds=self.spec.slot_seconds,
            shared=self.spec.compute == "shared",
            budget_mb=math.inf if budget is None else budget - needed,
            models=tuple(placeable),
            pinned=pinned,
            spare=tuple(spare),
            holders={task: holder for task, holder in self.holders.items() if task != holder},
            alphas={t.name: t.alpha for t in self.tasks.values() if t.alpha is not None},
            priorities={self.holders[t.name]: t.priority for t in ranked if t.priority > lowest},
        )
