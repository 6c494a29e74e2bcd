"""Following the network file and the catalog while the node runs.

The files are read again when they have changed and then stayed the same for a second. Any
difference from the network in force is applied, or refused with its reason. A refused change is
tried again, because its cause may lie in another file, such as a catalog or a model that has not
been copied yet.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from infida.network import Network
from infida.node.config.settings import Settings
from infida.node.telemetry.logs import log
from infida_base import clock
from infida_base.errors import InputError

_LOOK_SECONDS = 1.0
# This is long enough for the neighbours to read the same changed file and to load its models.
_CHANGE_SECONDS = 4.0
# Large files take seconds to read, and trying them again may use only this share of the time.
_RETRY_SHARE = 0.02


class Reloader:
    def __init__(
        self, settings: Settings, network: Network, apply: Callable[[Network], Awaitable[None]]
    ) -> None:
        """`apply` puts a network in force, or raises and keeps the old one."""
        self._settings, self._network, self._apply = settings, network, apply
        self.listeners: list[Callable[[Network], None]] = []
        """Each listener gets the network in force whenever the files were read and not refused."""
        self._refusal = ""
        self._changing_until = 0.0
        # The files may have changed between the first reading and the first look at them.
        self._read_at = 0.0

    def is_changing(self) -> bool:
        """Return whether the neighbours may still have other files than this node."""
        return clock.now() < self._changing_until

    def problems(self) -> list[str]:
        return [f"refused a changed file: {self._refusal}"] if self._refusal else []

    def read_soon(self) -> None:
        """Read the files at the next look, even if they seem unchanged."""
        self._read_at = 0.0

    async def follow(self) -> None:
        seen = self._settings.file_stamps(self._network)
        while True:
            before, seen = seen, self._settings.file_stamps(self._network)
            if seen != before:
                # An editor may still write, so the files are read at the next look.
                self._changing_until = clock.now() + _CHANGE_SECONDS
                self.read_soon()
            elif clock.now() >= self._read_at:
                await self.reload()
            await asyncio.sleep(_LOOK_SECONDS)

    async def reload(self) -> None:
        began, self._read_at = clock.now(), math.inf
        try:
            network = await asyncio.to_thread(self._settings.load_network)
            # Compare the whole networks. The fingerprint leaves out keys that may differ between
            # neighbours.
            if network != self._network:
                self._check_needs_no_restart(network)
                await self._apply(network)
                self._network = network
                self._changing_until = clock.now() + _CHANGE_SECONDS
                log.info(
                    "the changed network file or catalog is in force (%s)", network.fingerprint
                )
            for listener in self.listeners:
                listener(self._network)
            self._refusal = ""
        except Exception as error:
            if (reason := str(error) or repr(error)) != self._refusal:
                log.error("refused the changed file and kept the old one: %s", reason)
            self._refusal = reason
            self._read_at = min(self._read_at, began + (clock.now() - began) / _RETRY_SHARE)

    def _check_needs_no_restart(self, new: Network) -> None:
        before, after = self._fixed_at_start(self._network), self._fixed_at_start(new)
        for what, value in before.items():
            if after[what] != value:
                raise InputError(
                    f"a change to the {what} of '{self._settings.name}' needs a restart"
                )

    def _fixed_at_start(self, network: Network) -> dict[str, object]:
        settings = self._settings
        node, url = network.nodes[settings.name], settings.own_url(network)
        return {
            "runtime": network.spec.runtime,
            "compute": network.spec.compute,
            "device": node.device,
            "threads": node.threads,
            "address": settings.address(network),
            "url's path": urlsplit(url).path,
            # With --port, a proxy in front of the node may end TLS.
            "url's scheme": None if settings.port else urlsplit(url).scheme,
        }
