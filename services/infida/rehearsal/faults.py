"""The faults file: what goes wrong in a rehearsal, and when. `docs/rehearsal.md` has its keys."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from infida.network import Network, load_network
from infida_base.document import Document, Location, Name, NonNegative, Section, suggest
from infida_base.errors import InputError

VERSION = 1
_ON_LINKS = ("cut", "slow", "restore")
_ON_NODES = ("kill", "stop", "start", "hang", "fail")
_ACTIONS = (*_ON_LINKS, *_ON_NODES, "change", "hang_up_ms")
_Link = tuple[Name, Name]


class Fault(Section):
    at: NonNegative
    cut: _Link | None = None
    slow: _Link | None = None
    restore: _Link | None = None
    kill: Name | None = None
    stop: Name | None = None
    start: Name | None = None
    hang: Name | None = None
    fail: Name | None = None
    change: str | None = None
    hang_up_ms: NonNegative | None = None
    rtt_ms: NonNegative | None = None
    mbit_s: Annotated[float, Field(ge=0.001, le=1e7)] | None = None
    nodes: tuple[Name, ...] | None = None

    @model_validator(mode="after")
    def _is_one_action(self) -> Self:
        if sum(getattr(self, action) is not None for action in _ACTIONS) != 1:
            raise ValueError(f"a fault has 'at' and exactly one of: {', '.join(_ACTIONS)}")
        if (self.slow is None) != (self.rtt_ms is None and self.mbit_s is None):
            raise ValueError("'slow' goes together with rtt_ms, mbit_s or both")
        if self.nodes is not None and self.change is None:
            raise ValueError("only 'change' takes nodes")
        return self

    @property
    def action(self) -> str:
        return next(action for action in _ACTIONS if getattr(self, action) is not None)

    @property
    def names(self) -> tuple[str, ...]:
        """Return the nodes or sites that the fault names."""
        value = getattr(self, self.action)
        if self.action in _ON_LINKS:
            return tuple(value)
        return (value,) if self.action in _ON_NODES else self.nodes or ()

    def __str__(self) -> str:
        if self.hang_up_ms is not None:
            patience = f"hang up after {self.hang_up_ms:g} ms"
            return f"clients {patience if self.hang_up_ms else 'wait again'}"
        if self.change is not None:
            return f"{Path(self.change).name} reaches {', '.join(self.names) or 'every node'}"
        amounts = ((self.rtt_ms, "ms"), (self.mbit_s, "Mbit/s"))
        to = ", ".join(f"{value:g} {unit}" for value, unit in amounts if value is not None)
        text = f"{self.action} {' to '.join(self.names)}"
        return f"{text}: {to}" if to else text


class _FaultsFile(Section):
    version: float = VERSION
    faults: tuple[Fault, ...]


def load_faults(path: Path, network: Network) -> tuple[list[Fault], dict[str, Network]]:
    """Return the faults in order of time, and the networks that they change to, by written name.

    Raise InputError with the line at fault.
    """
    document, changes = Document(path, list_key="faults"), {}
    faults = document.parse(_FaultsFile, VERSION).faults
    for position, fault in enumerate(faults):
        at: Location = ("faults", position, fault.action)
        try:
            _check_names(fault, network)
            if fault.change is not None:
                changes[fault.change] = _changed_network(path.parent / fault.change, network)
        except InputError as error:
            raise document.error(at, str(error)) from error
    return sorted(faults, key=lambda fault: fault.at), changes


def _check_names(fault: Fault, network: Network) -> None:
    sites = network.sites
    for name in fault.names:
        if name not in sites.members:
            raise InputError(f"there is no node '{name}'; {suggest(name, sites.members)}")
    if fault.action in _ON_LINKS:
        a, b = (sites.members[name][0] for name in fault.names)
        here, there = sites.site_of[a], sites.site_of[b]
        if a == b or (here != there and not sites.graph.has_edge(here, there)):
            linked = ", ".join(sites.graph[here]) or "nothing"
            raise InputError(f"no link joins these two; '{fault.names[0]}' is linked to {linked}")


def _changed_network(path: Path, before: Network) -> Network:
    network = load_network(path)
    if added := network.nodes.keys() - before.nodes.keys():
        raise InputError(f"a rehearsal cannot add the node '{min(added)}'; kill it, then start it")
    return network
