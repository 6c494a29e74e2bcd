"""Loading a preset or a network file, and checking that all its references are valid."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path

from infida.network.empty_settings import doubts, with_blanks_closed
from infida.network.keys import CHECK_PATTERNS
from infida.network.schema import (
    MAX_AUDITED_VARIANTS,
    MAX_TASKS,
    MAX_VARIANTS,
    VERSION,
    NetworkSpec,
    TaskSpec,
    has_usable_port,
)
from infida.network.topology import Network
from infida.network.trials import trial_name, written_name
from infida_base.document import Document, Location, suggest
from infida_base.errors import InputError
from infida_models.catalog import Catalog, built_in_catalogs, load_catalog
from infida_models.device_names import DEVICE_CHOICES, DEVICE_NAME

PRESETS = {
    name: Path(__file__).with_name("presets") / f"{name}.yaml"
    for name in ("demo", "demo-detr", "paper-1", "paper-2")
}
_PAPER_CATALOG = PRESETS["paper-1"].with_name("paper-catalog.yaml")


class CannotServe(InputError):
    """The network file itself is valid, so who may do what is known. The rest cannot be used."""

    def __init__(self, message: str, spec: NetworkSpec) -> None:
        super().__init__(message)
        self.spec = spec


def load_network(source: str | Path, catalog: Catalog | None = None) -> Network:
    """Read a preset by name, or a network file. Raise InputError with the line at fault.

    `catalog` takes the place of the one that the file names.
    """
    path = PRESETS.get(str(source), Path(source))
    if not path.exists():
        raise InputError(f"'{source}' is no file and no preset; {suggest(str(source), PRESETS)}")
    return network_in(Document(path), lambda: catalog)


def network_in(document: Document, given_catalog: Callable[[], Catalog | None]) -> Network:
    """The catalog is read last, so that a fault in it raises CannotServe."""
    path, written = document.path, document.parse(NetworkSpec, VERSION)
    _check_task_count(document, written)
    spec = with_blanks_closed(document, written)
    network = Network(path.stem, path.absolute(), spec, Catalog(path, {}))
    _check_unique(document, "nodes", "name", [node.name for node in spec.nodes])
    _check_unique(document, "nodes", "url", [node.url for node in spec.nodes])
    _check_sites(document, network)
    _check_keys(document, "node", [node.keys for node in spec.nodes])
    _check_unique(document, "tasks", "name", [task.name for task in spec.tasks])
    _check_links(document, network)
    _check_repositories(document, network)
    _check_clients(document, network)
    try:
        catalog = given_catalog() or _catalog(document, spec.catalog)
        network = replace(network, catalog=catalog, doubts=doubts(document, written))
        _check_tasks(document, network)
        _check_devices(document, network)
    except InputError as error:
        raise CannotServe(str(error), spec) from error
    return network


def _check_task_count(document: Document, spec: NetworkSpec) -> None:
    if (count := len(spec.tasks) + sum(bool(task.trial) for task in spec.tasks)) > MAX_TASKS:
        raise document.error(
            ("tasks",),
            f"there are {count:,} tasks and trials, and a network may have {MAX_TASKS:,}; "
            "let cameras that want the same answers use one task, or split the network",
        )


def _check_variant_count(document: Document, at: Location, network: Network, task: str) -> None:
    count, is_audited = len(network.variants(task)), network.tasks[task].audit > 0
    if count > (most := MAX_AUDITED_VARIANTS if is_audited else MAX_VARIANTS):
        kind = "a task with audit" if is_audited else "a task"
        raise document.error(
            at,
            f"'{task}' has {count:,} variants, and {kind} may have {most:,}; "
            "name fewer under 'variants', or split the family",
        )


def _catalog(document: Document, name: str) -> Catalog:
    # A copy of a preset still finds the paper's catalog.
    built_in = built_in_catalogs() | dict.fromkeys(("paper", _PAPER_CATALOG.name), _PAPER_CATALOG)
    beside = document.path.parent / name
    if "\0" not in name and len(name) < 255 and beside.is_file():
        return load_catalog(beside.absolute())
    if name in built_in:
        return load_catalog(built_in[name])
    raise document.error(
        ("catalog",),
        f"there is no file {beside} and no such built-in catalog; {suggest(name, built_in)}",
    )


def _check_known(
    document: Document, location: Location, kind: str, name: str, known: Iterable[str]
) -> None:
    if name not in (names := list(known)):
        raise document.error(location, f"there is no {kind} '{name}'; {suggest(name, names)}")


def _check_unique(document: Document, key: str, field: str, values: Iterable[str | None]) -> None:
    seen = set()
    for position, value in enumerate(values):
        if value is not None and value in seen:
            raise document.error((key, position, field), f"'{value}' is used twice; change one")
        seen.add(value)


def _check_sites(document: Document, network: Network) -> None:
    written, seen = {node.name: node for node in network.spec.nodes}, set()
    for position, node in enumerate(network.spec.nodes):
        at = ("nodes", position)
        if node.url and ("{n}" in node.url) != (node.replicas is not None) and node.replicas != 1:
            problem = "a url needs {n} if, and only if, its node has replicas"
            raise document.error((*at, "url"), f"{problem}, as in http://cloud-{{n}}:8000")
        if (last_url := node.expanded()[-1].url) and not has_usable_port(last_url):
            raise document.error((*at, "url"), f"the port in {last_url} is over 65535")
        for name in (replica.name for replica in node.expanded()):
            if name in seen or (node.replicas and name in written):
                raise document.error((*at, "name"), f"a replica is named '{name}' too; rename one")
            seen.add(name)
        other = written.get(node.site or "") or network.nodes.get(node.site or "")
        if other and (other.site or other.name) != node.site:
            problem = f"'{node.site}' is a node of the site '{other.site}'; name that site"
            raise document.error((*at, "site"), problem)


def _check_links(document: Document, network: Network) -> None:
    seen = set()
    for position, link in enumerate(network.spec.links):
        location = ("links", position, "between")
        for end in link.between:
            _check_known(document, location, "node", end, network.sites.members)
        ends = frozenset(link.between)
        if len(ends) == 1:
            raise document.error(location, "a link joins two different nodes")
        if ends in seen:
            raise document.error(location, "these nodes are linked twice; remove one link")
        seen.add(ends)


def _check_repositories(document: Document, network: Network) -> None:
    for position, task in enumerate(network.spec.tasks):
        at = ("tasks", position)
        for name in task.repositories:
            _check_known(document, (*at, "repository"), "node", name, network.sites.members)
        if len(set(task.repositories)) < len(task.repositories):
            raise document.error((*at, "repository"), "a repository is named twice; remove one")


def _check_tasks(document: Document, network: Network) -> None:
    families = network.catalog.families
    for position, task in enumerate(network.spec.tasks):
        at = ("tasks", position)
        _check_known(document, (*at, "models"), "family in the catalog", task.models, families)
        names = [variant.name for variant in families[task.models]]
        for name in task.variants or ():
            _check_known(document, (*at, "variants"), f"variant of '{task.models}'", name, names)
        _check_variant_count(document, (*at, "models"), network, task.name)
        _check_runnable(document, (*at, "models"), (*at, "classes"), network, task)
        _check_trial(document, at, network, task)
        for node, repository in product(network.nodes, task.repositories):
            if network.sites.stages(node, repository, ()) is None:
                raise document.error(
                    ("tasks", position, "repository"),
                    f"task '{task.name}' has no path from '{node}' to '{repository}'; add a link",
                )


def _check_trial(document: Document, at: Location, network: Network, task: TaskSpec) -> None:
    if task.name != written_name(task.name):
        raise document.error((*at, "name"), "this ending is kept for trials; choose another name")
    if (trial := task.trial) is None:
        return
    family, tried = (*at, "trial", "models"), trial_name(task.name)
    _check_known(document, family, "family in the catalog", trial.models, network.catalog.families)
    if trial.models == task.models:
        raise document.error(family, "every site already has this family; remove the trial")
    for site in trial.sites:
        _check_known(document, (*at, "trial", "sites"), "site", site, network.sites.members)
    _check_variant_count(document, family, network, tried)
    _check_runnable(document, family, family, network, network.tasks[tried])
    usual, new = (network.variants(name)[0].kind for name in (task.name, tried))
    if usual != new:
        raise document.error(family, f"'{trial.models}' does {new}, but the task does {usual}")


def _check_clients(document: Document, network: Network) -> None:
    clients = network.spec.clients
    _check_unique(document, "clients", "name", [client.name for client in clients])
    _check_keys(document, "client", [client.keys for client in clients])
    for position, client in enumerate(clients):
        if client.operator and client.tasks is not None:
            message = "an operator sees every task; remove tasks, or operator"
            raise document.error(("clients", position, "tasks"), message)
        for task in client.tasks or ():
            _check_known(
                document, ("clients", position, "tasks"), "task", task, network.written_tasks
            )


def _check_keys(document: Document, holder: str, keys: Iterable[tuple[str, ...]]) -> None:
    """Raise InputError if a key's check is malformed or used twice.

    The schema does not check this, because its errors repeat the value. That value may be a key,
    pasted by mistake.
    """
    seen: set[str] = set()
    for position, own in enumerate(keys):
        at = (f"{holder}s", position, "keys")
        if not all(re.fullmatch(CHECK_PATTERNS[holder], check) for check in own):
            raise document.error(at, f"should hold what 'infida keys {holder}' writes, never a key")
        if seen.intersection(own):
            raise document.error(at, "an earlier entry has this key too; give each its own")
        seen.update(own)


def _check_runnable(
    document: Document, models: Location, classes: Location, network: Network, task: TaskSpec
) -> None:
    real = [variant for variant in network.variants(task.name) if variant.runnable]
    if not real and not network.emulated:
        raise document.error(
            models,
            f"'{task.models}' has figures but no model files; set 'runtime: emulated', "
            "or add models with 'infida models import'",
        )
    if real and task.tiles and real[0].kind != "detection":
        raise document.error(
            models, f"'{task.models}' classifies images, and tiles are for detectors; remove tiles"
        )
    if real and task.classes:
        kind = f"label in '{task.models}'"
        for name in task.classes:
            # Earlier releases also took the names of the places that hold no class.
            if name not in real[0].class_names:
                _check_known(document, classes, kind, name, real[0].reported_names)


def _check_devices(document: Document, network: Network) -> None:
    variants = [variant for task in network.tasks for variant in network.variants(task)]
    listed = dict.fromkeys(device for variant in variants for device in variant.fps)
    if network.emulated and not listed:
        raise document.error(
            ("catalog",), "an emulated network needs a catalog with memory_mb and fps, like 'paper'"
        )
    for position, node in enumerate(network.spec.nodes):
        location = ("nodes", position, "device")
        if network.emulated:
            _check_known(document, location, "fps in the catalog for device", node.device, listed)
            try:
                network.site(node.expanded()[0].name)
            except InputError as error:
                raise document.error(("nodes", position, "memory_mb"), str(error)) from error
        elif not DEVICE_NAME.fullmatch(node.device):
            raise document.error(
                location,
                f"'{node.device}' is no real device; use {DEVICE_CHOICES}, "
                "or set 'runtime: emulated'",
            )
