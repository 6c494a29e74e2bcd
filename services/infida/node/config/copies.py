"""A following node's copy of its part of the network, under `INFIDA_HOME`.

`good.json` is the last part that was in force, without the rights that later ones took away. A part
passes the same checks as any file. It is read from memory, so it also loads on a disk that is full.
"""

import contextlib
import hashlib
import os
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import yaml

from infida.network import Network
from infida.network.loading import network_in
from infida.network.parts import CATALOG_NAME, Part
from infida.network.restrictions import changed_rights
from infida.network.schema import NetworkSpec
from infida.node.config.saved_file import SavedFile
from infida.node.config.settings import host_label
from infida_base.document import Document
from infida_base.files import home
from infida_models.catalog import load_catalog

FAILED_REVISION = "_INFIDA_FAILED_REVISION"
"""A node that starts itself again passes on this variable, since it may be unable to write."""


class Copies:
    def __init__(self, folder: Path, good: SavedFile[Part]) -> None:
        self.folder, self._good = folder, good
        self._trying = folder / "starting-with"
        self.problem = ""

    @classmethod
    def of(cls, url: str, node: str) -> "Copies":
        source = hashlib.sha256(url.encode()).hexdigest()[:8]
        folder = home().absolute() / "followed" / f"{host_label(node)}-{source}"
        good = SavedFile(
            folder / "good.json",
            Part,
            cannot_read="cannot use the saved network {path}: {error}",
            cannot_save="cannot save the network, which a start without uplink needs: {error}",
        )
        return cls(folder, good)

    def good(self) -> Part | None:
        return self._good.read()

    def load(self, part: Part, base_port: int) -> Network:
        """Return the network that the part describes. Raise InputError if it is not valid."""
        # With the same paths in every revision, models that did not change stay loaded.
        catalog = partial(load_catalog, self.folder / CATALOG_NAME, _as_yaml(part.catalog))
        document = Document(self.folder / "network.yaml", text=_as_yaml(part.network))
        network = network_in(document, catalog)
        offsets = {name: part.ports.get(name, base_port) - base_port for name in network.nodes}
        return replace(
            network, name=part.name, port_offsets=offsets, is_part=True, revision=part.revision
        )

    def keep(self, part: Part) -> None:
        """Save the part as the good copy. If that fails, `problem` says what is at stake."""
        self.problem = ""
        if (saved := self.good()) != part:
            self._good.write(part)
            if reason := self._good.write_error:
                self.problem = f"cannot save the network ({reason}); {_at_stake(saved, part)}"

    def may_start_with(self, part: Part) -> bool:
        """Return whether the node may try to start with this revision, and record the try.

        Return False if the last start tried the same revision, and did not put it in force.
        """
        failed = {os.environ.get(FAILED_REVISION)}
        with contextlib.suppress(OSError):
            failed.add(self._trying.read_text())
        with contextlib.suppress(OSError):
            if part.revision in failed:
                # The next start tries again, because the cause may have been fixed by then.
                self._trying.unlink()
            else:
                self._trying.write_text(part.revision)
        return part.revision not in failed

    def note_start(self) -> None:
        """Record that the node has started."""
        with contextlib.suppress(OSError):
            self._trying.unlink()
        # Release 0.2.0 unpacked each part into a folder.
        for unpacked in self.folder.glob("revision-*"):
            shutil.rmtree(unpacked, ignore_errors=True)


def _as_yaml(content: object) -> str:
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None)


def _at_stake(saved: Part | None, wanted: Part) -> str:
    if saved is None:
        return "this node cannot start again without its uplink"
    before, after = (NetworkSpec.model_validate(part.network) for part in (saved, wanted))
    rights = changed_rights(before, after)
    return f"a restart without the uplink would lose {rights or 'the latest changes'}"
