"""One rehearsed machine: its node's process, and the device and disk that outlast it."""

import asyncio
import errno
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel
from uvicorn.server import ServerState

from infida.api.access import Access
from infida.api.gateway import Gateway
from infida.api.server.connection import Connection
from infida.api.server.process import close_overdue, http_config
from infida.network import Network
from infida.network.keys import NodeKey
from infida.network.loading import CannotServe
from infida.network.parts import Part
from infida.node.config.copies import Copies
from infida.node.config.credentials import Credentials
from infida.node.config.follower import Follower, FollowingSettings
from infida.node.config.proof_memory import ProofMemory, SavedProofs
from infida.node.config.saved_file import SavedFile
from infida.node.config.settings import Settings, host_label
from infida.node.execution.watchdog import DeviceHung
from infida.node.node import Node
from infida.node.planning.state import SavedState, StateFile
from infida.node.telemetry.logs import log
from infida.rehearsal.devices import Device, RehearsedRuntime
from infida.rehearsal.wires import Wires
from infida_base.errors import InputError

SECRET = "rehearsal"
URL = "http://{name}:8000"
# A live node looks every second. Its limits are ten seconds and more, so this changes little.
_OVERDUE_SECONDS = 5.0
_RESTART_SECONDS = 1.0
# No file can be made below this path, so a rehearsed follower leaves nothing on the real disk.
_NO_FOLDER = Path(os.devnull, "followed")
_Content = TypeVar("_Content", bound=BaseModel)


class _File(SavedFile[_Content]):
    def __init__(self, disk: "Disk", schema: type[_Content]) -> None:
        super().__init__(Path(schema.__name__), schema)
        self._disk, self._text = disk, ""

    def _load(self) -> bytes:
        if not self._text:
            raise FileNotFoundError
        return self._text.encode()

    def _store(self, text: str) -> None:
        if self._disk.is_full:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self._text = text


class Disk(StateFile):
    """The network file, and all that the node saves."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.is_full = False
        self.followed, self.proofs = _File(self, Part), _File(self, SavedProofs)
        self._saved: str | None = None

    def read(self) -> SavedState | None:
        return None if self._saved is None else SavedState.model_validate_json(self._saved)

    def write(self, state: SavedState) -> None:
        if not self.is_full:
            self._saved = state.model_dump_json()

    def set_aside(self, why: str) -> None:
        log.warning("starting without the saved state, since %s", why)


@dataclass(frozen=True)
class _Settings(Settings):
    disk: Disk = field(kw_only=True)

    def load_network(self) -> Network:
        if self.name not in self.disk.network.nodes:
            raise CannotServe(f"{self.source} has no node '{self.name}'", self.disk.network.spec)
        return self.disk.network

    def file_stamps(self, network: Network) -> object:
        return id(self.disk.network)


class Machine:
    def __init__(
        self, name: str, wires: Wires, disk: Disk, device: Device, policy: str, limited: bool
    ) -> None:
        """`limited` says whether a repository's models have their device's limit."""
        self.name, self.disk, self.device = name, disk, device
        self.node: Node | None = None
        """This is None while no process runs."""
        self.started_at = 0.0
        self.key: NodeKey | None = None
        self.follows: str | None = None
        """The node gets its network from this one, in place of the file on its disk."""
        self._wires, self._limited = wires, limited
        self._settings = _Settings(
            disk.network.name, name, policy=policy, port=8000, peer_url_template=URL, disk=disk
        )

    def start(self) -> None:
        """Start the node, in place of one that still runs."""
        self.kill()
        self.started_at = self._wires.loop.time()
        self._wires.context_of(self.name).copy().run(self._wires.loop.create_task, self._serve())

    def stop(self) -> None:
        """Let the node drain and then end it, as SIGTERM does."""

        async def drain(node: Node) -> None:
            await node.drain()
            self.kill()

        if self.node is not None:
            context = self._wires.context_of(self.name).copy()
            context.run(self._wires.loop.create_task, drain(self.node))

    def reload(self) -> None:
        """Have the node read its file now, and not at its next look."""
        if self.node is not None and self.node.slots.policy is not None:
            context = self._wires.context_of(self.name).copy()
            context.run(self._wires.loop.create_task, self.node.reloader.reload())

    def kill(self) -> None:
        self.node = None
        self._wires.disconnect(self.name)
        for task in self._wires.loop.tasks[self.name]:
            task.cancel()

    def _restart(self, ended: Node) -> None:
        """Restart the node as a supervisor does, unless it was stopped or started meanwhile."""
        if self.node is ended:
            self.start()

    async def _serve(self) -> None:
        credentials = Credentials(self.name, SECRET, self.key, ProofMemory(self.disk.proofs))
        try:
            follower = await self._started_follower(credentials)
            settings: Settings = self._settings
            if follower:
                settings = FollowingSettings(
                    follower.url,
                    self.name,
                    policy=settings.policy,
                    port=8000,
                    peer_url_template=URL,
                    follower=follower,
                )
            network = settings.load_network()
            runtime = RehearsedRuntime(network, self.name, self.device, self._limited)
            node = self.node = Node(settings, network, credentials, runtime, self.disk)
            gateway = Gateway(node, Access(credentials, None))
            config, state = http_config(gateway, settings), ServerState()

            def accept() -> Connection:
                return config.http_protocol_class(config=config, server_state=state, app_state={})  # type: ignore[call-arg,return-value]

            self._wires.listeners[self.name] = accept
            jobs = [node.run(), gateway.fleet.run(), _close_overdue(state)]
            if self.key:
                jobs.append(credentials.memory.keep())
            if follower:
                node.problem_sources.append(follower.problems)
                jobs.append(follower.follow(node.reloader, credentials))
            await asyncio.gather(*jobs)
        except DeviceHung:
            self._wires.loop.call_later(_RESTART_SECONDS, self._restart, node)
            self._wires.disconnect(self.name)
        except InputError as error:
            log.error("cannot start: %s", error)
            self.kill()

    async def _started_follower(self, credentials: Credentials) -> Follower | None:
        if self.follows is None:
            return None
        url = URL.format(name=host_label(self.follows))
        follower = Follower(url, self.name, 8000, Copies(_NO_FOLDER, self.disk.followed))
        # The links let only a machine that listens dial.
        self._wires.listeners[self.name] = _NotYetListening
        await follower.start(credentials)
        return follower


class _NotYetListening(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


async def _close_overdue(state: ServerState) -> None:
    while True:
        await asyncio.sleep(_OVERDUE_SECONDS)
        close_overdue(state)
