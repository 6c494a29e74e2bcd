"""The ports of nodes that have no `url`. They stay the same when other nodes come and go.

A new node gets the base port plus its position in the file, or the next port that is free. The
numbers are kept under `INFIDA_HOME`, so that the nodes of one machine agree, also after a restart.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, NonNegativeInt

from infida.network import PRESETS, Network
from infida.node.config.saved_file import SavedFile
from infida_base.files import home, locked


class _SavedOffsets(BaseModel):
    version: Literal[1] = 1
    offsets: dict[str, NonNegativeInt]


class PortOffsets:
    """Gives each node its offset, which is the number that is added to the base port."""

    def __init__(self) -> None:
        # A running node keeps its numbers even if the file is deleted or cannot be written.
        self._known: dict[str, int] = {}

    def of(self, network: Network, base_port: int) -> dict[str, int]:
        if network.path in PRESETS.values():
            return {}
        file = SavedFile(_path(network, base_port), _SavedOffsets)
        with locked(file.path.with_suffix(".lock")):
            content = file.read()
            saved = content.offsets if content else {}
            others = {name: offset for name, offset in saved.items() if name not in self._known}
            self._known = _numbered(network.nodes, self._known | others)
            if self._known != saved:
                file.write(_SavedOffsets(offsets=self._known))
        return {name: self._known[name] for name in network.nodes}


def forget_ports(network: Network, base_port: int) -> None:
    """Number the nodes by their positions again. No node of the network may be running."""
    with contextlib.suppress(OSError):
        _path(network, base_port).unlink()


def _path(network: Network, base_port: int) -> Path:
    identity = hashlib.sha256(os.fsencode(os.path.normpath(network.path))).hexdigest()[:16]
    return home() / "state" / "ports" / f"{identity}-{base_port}.json"


def _numbered(nodes: Iterable[str], earlier: Mapping[str, int]) -> dict[str, int]:
    """Return an offset for each node, and keep the `earlier` ones.

    A removed node keeps its offset until a new node needs it, because it may be put back.
    """
    positions = {name: position for position, name in enumerate(nodes)}
    owners: dict[int, str] = {}
    for name, offset in earlier.items():
        if name in positions:
            owners.setdefault(offset, name)
    numbered = set(owners.values())
    for name, position in positions.items():
        if name not in numbered:
            owners[next(offset for offset in count(position) if offset not in owners)] = name
    for name, offset in earlier.items():
        if name not in positions:
            owners.setdefault(offset, name)
    return {name: offset for offset, name in owners.items()}
