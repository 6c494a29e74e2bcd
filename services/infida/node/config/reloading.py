"""Following the network file and the catalog while the node runs.

The files are read again when they have changed and then stayed the same for a second. Any
difference from the network in force is applied, or refused with its reason. A refused change is
tried again, because its cause may lie in another file, such as a catalog or a model that has not
been copied yet. Its keys, clients and `stay_at_site` do not wait for the rest.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from infida.network import Network
from infida.network.empty_settings import kept_closed
from infida.network.loading import CannotServe
from infida.network.restrictions import changed_rights, restricted
from infida.network.schema import NetworkSpec
from infida.node.config.settings import Settings
from infida.node.telemetry.logs import log
from infida_base import clock
from infida_base.errors import InputError

_LOOK_SECONDS = 1.0
# This is long enough for the neighbours to read the same changed file and to load its models.
_CHANGE_SECONDS = 4.0
# Large files take seconds to read, and trying them again may use only this share of the time.
_RETRY_SHARE = 0.02
# Most changes apply whole within this time, and then the node need not change twice.
_WHOLE_SECONDS = 1.0


class Reloaded(Protocol):
    async def measure(self, network: Network) -> None:
        """Get the network's models ready, or raise. This may take minutes."""

    def adopt(self, network: Network) -> None:
        """Put a measured network in force, or raise and keep the old one."""

    def restrict(self, network: Network) -> None:
        """Put in force a network that differs only in rights. This cannot fail."""


class Reloader:
    def __init__(self, settings: Settings, network: Network, node: Reloaded) -> None:
        self._settings, self._node = settings, node
        self._whole = self._in_force = network
        """`_whole` is the last file that applied whole. `_in_force` has a newer file's rights."""
        self._newest: Network | None = None
        self.started = asyncio.Event()
        """The node sets this when it runs on its first network."""
        self.listeners: list[Callable[[Network], None]] = []
        """Each listener gets the network in force, whenever a file has applied whole or in part."""
        self._refusal = self._applied_rights = self._kept_closed = ""
        self._doubts: tuple[str, ...] = ()
        self._changing_until = 0.0
        # The files may have changed between the first reading and the first look at them.
        self._read_at = 0.0
        self._applying: set[asyncio.Task[None]] = set()
        self._one_at_a_time = asyncio.Lock()

    def is_changing(self) -> bool:
        """Return whether the neighbours may still have other files than this node."""
        return clock.now() < self._changing_until

    def problems(self) -> list[str]:
        found = [f"refused a changed file: {self._refusal}"] if self._refusal else []
        if self._applied_rights:
            found.append(f"only this part of the changed file is in force: {self._applied_rights}")
        if self._kept_closed:
            found.append(self._kept_closed)
        return found

    def read_soon(self) -> None:
        """Read the files at the next look, even if they seem unchanged."""
        self._read_at = 0.0

    async def follow(self) -> None:
        seen = self._settings.file_stamps(self._whole)
        try:
            while True:
                before, seen = seen, self._settings.file_stamps(self._whole)
                if seen != before:
                    # An editor may still write, so the files are read at the next look.
                    self._changing_until = clock.now() + _CHANGE_SECONDS
                    self.read_soon()
                elif clock.now() >= self._read_at:
                    await self.reload()
                await asyncio.sleep(_LOOK_SECONDS)
        finally:
            for task in self._applying:
                task.cancel()

    async def reload(self) -> None:
        """Read the files. If their models take long, they apply after this has returned."""
        began, self._read_at = clock.now(), math.inf
        try:
            written = await asyncio.to_thread(self._settings.load_network)
        except Exception as error:
            self._refuse(error, began)
            if isinstance(error, CannotServe):
                self._newest = None
                self._restrict(self._settings.with_own_keys(error.spec))
            return
        network = self._newest = self._without_wider_rights(written)
        task = asyncio.create_task(self._apply(network, began))
        self._applying.add(task)
        task.add_done_callback(self._applying.discard)
        await asyncio.wait([task], timeout=_WHOLE_SECONDS)
        if network is self._newest:
            self._restrict(network.spec)

    def _without_wider_rights(self, written: Network) -> Network:
        for doubt in written.doubts:
            if doubt not in self._doubts:
                log.warning("%s", doubt)
        self._doubts = written.doubts
        spec = kept_closed(self._in_force.spec, written.spec)
        if spec == written.spec:
            self._kept_closed = ""
            return written
        self._kept_closed = (
            "an emptied list of clients or keys lets nobody in only until a restart; "
            "'infida check' shows its line"
        )
        return replace(written, spec=spec)

    async def _apply(self, network: Network, began: float) -> None:
        await self.started.wait()
        async with self._one_at_a_time:
            try:
                # Compare the whole networks. The fingerprint leaves out keys that may differ
                # between neighbours.
                if network is self._newest and network != self._in_force:
                    self._check_needs_no_restart(network)
                    await self._node.measure(network)
                # A later file may have taken away what this one grants.
                if network is self._newest:
                    self._adopt(network)
            except Exception as error:
                if network is self._newest:
                    self._refuse(error, began)

    def _check_needs_no_restart(self, network: Network) -> None:
        if changed := self._settings.needing_restart(self._whole, network):
            raise InputError(
                f"a change to the {changed[0]} of '{self._settings.name}' needs a restart"
            )

    def _adopt(self, network: Network) -> None:
        if network != self._in_force:
            self._node.adopt(network)
            log.info("the changed network file or catalog is in force (%s)", network.fingerprint)
            self._changing_until = clock.now() + _CHANGE_SECONDS
        self._whole, self._newest = network, None
        self._refusal = self._applied_rights = ""
        self._announce(network)

    def _restrict(self, newer: NetworkSpec) -> None:
        spec = restricted(self._whole.spec, newer)
        if spec != self._in_force.spec:
            network = replace(self._whole, spec=spec, revision="")
            self._node.restrict(network)
            self._changing_until = clock.now() + _CHANGE_SECONDS
            self._applied_rights = changed_rights(self._whole.spec, spec)
            log.info("of the changed file, these apply: %s", self._applied_rights or "none")
            self._announce(network)

    def _announce(self, network: Network) -> None:
        self._in_force = network
        for listener in self.listeners:
            listener(network)

    def _refuse(self, error: Exception, began: float) -> None:
        if (reason := str(error) or repr(error)) != self._refusal:
            log.error("refused the changed file and kept the old one: %s", reason)
        self._refusal = reason
        self._read_at = min(self._read_at, began + (clock.now() - began) / _RETRY_SHARE)
