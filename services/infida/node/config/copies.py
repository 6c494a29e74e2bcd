"""A following node's copies of its part of the network, under `INFIDA_HOME`.

Each revision is a folder with an ordinary network file and catalog, so that it passes the same
checks as any file, and loads on a disk that is full. `good.json` is the last one that was in force.
"""

import contextlib
import hashlib
import shutil
from dataclasses import replace
from pathlib import Path

import yaml

from infida.network import Network, load_network
from infida.network.parts import CATALOG_NAME, Part
from infida.node.config.saved_file import SavedFile
from infida.node.config.settings import host_label
from infida.node.telemetry.logs import log
from infida_base.errors import InputError
from infida_base.files import home, replacing
from infida_models.catalog import Catalog, load_catalog

_CANNOT_SAVE = "cannot save the network, which a start without uplink needs: {error}"


class Copies:
    def __init__(self, url: str, node: str) -> None:
        source = hashlib.sha256(url.encode()).hexdigest()[:8]
        self.folder = home().absolute() / "followed" / f"{host_label(node)}-{source}"
        self._trying = self.folder / "starting-with"
        self._good = SavedFile(
            self.folder / "good.json",
            Part,
            cannot_read="cannot use the saved network {path}: {error}",
            cannot_save=_CANNOT_SAVE,
        )

    def good(self) -> Part | None:
        return self._good.read()

    def load(self, part: Part, base_port: int) -> Network:
        """Return the network that the part describes. Raise InputError if it is not valid."""
        network_file = self._unpacked(part, "network.yaml", part.network)
        written = load_catalog(self._unpacked(part, CATALOG_NAME, part.catalog))
        # With the same paths in every revision, models that did not change stay loaded.
        families = {
            name: tuple(variant.placed(self.folder, variant.class_names) for variant in variants)
            for name, variants in written.families.items()
        }
        network = load_network(network_file, Catalog(self.folder / CATALOG_NAME, families))
        offsets = {name: part.ports.get(name, base_port) - base_port for name in network.nodes}
        path = self.folder / "network.yaml"
        return replace(network, name=part.name, path=path, port_offsets=offsets, is_part=True)

    def keep(self, part: Part) -> None:
        """Save the part as the good copy, and delete all other revisions."""
        if self.good() != part:
            self._good.write(part)
            if self._good.last_write_failed:
                # The earlier good copy still needs its folder.
                return
        try:
            for other in self.folder.glob("revision-*"):
                if other.name != f"revision-{part.revision}":
                    shutil.rmtree(other)
            self._trying.unlink(missing_ok=True)
        except OSError as error:
            log.warning(_CANNOT_SAVE.format(error=error))

    def may_start_with(self, part: Part) -> bool:
        """Return whether the node may try to start with this revision, and record the try.

        Return False if the last start tried the same revision, and did not put it in force.
        """
        with contextlib.suppress(OSError):
            if self._trying.read_text() == part.revision:
                # The next start tries again, because the cause may have been fixed by then.
                self._trying.unlink()
                return False
        try:
            self._trying.write_text(part.revision)
        except OSError:
            return False
        return True

    def _unpacked(self, part: Part, name: str, content: object) -> Path:
        path = self.folder / f"revision-{part.revision}" / name
        text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None).encode()
        try:
            if not path.exists() or path.read_bytes() != text:
                with replacing(path) as scratch:
                    scratch.write_bytes(text)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error
        return path
