"""One rehearsed machine: its node's process, and the device and disk that outlast it."""

import asyncio
from dataclasses import dataclass, field

from uvicorn.server import ServerState

from infida.api.access import Access
from infida.api.gateway import Gateway
from infida.api.server.connection import Connection
from infida.api.server.process import close_overdue, http_config
from infida.network import Network
from infida.network.keys import NodeKey
from infida.node.config.credentials import Credentials
from infida.node.config.settings import Settings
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


class Disk(StateFile):
    """The network file and the saved state."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._saved: str | None = None

    def read(self) -> SavedState | None:
        return None if self._saved is None else SavedState.model_validate_json(self._saved)

    def write(self, state: SavedState) -> None:
        self._saved = state.model_dump_json()

    def set_aside(self, why: str) -> None:
        log.warning("starting without the saved state, since %s", why)


@dataclass(frozen=True)
class _Settings(Settings):
    disk: Disk = field(kw_only=True)

    def load_network(self) -> Network:
        if self.name not in self.disk.network.nodes:
            raise InputError(f"{self.source} has no node '{self.name}'")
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
        settings = self._settings
        try:
            network = settings.load_network()
            credentials = Credentials(self.name, SECRET, self.key)
            runtime = RehearsedRuntime(network, self.name, self.device, self._limited)
            node = self.node = Node(settings, network, credentials, runtime, self.disk)
            gateway = Gateway(node, Access(credentials, None))
            config, state = http_config(gateway, settings), ServerState()

            def accept() -> Connection:
                return config.http_protocol_class(config=config, server_state=state, app_state={})  # type: ignore[call-arg,return-value]

            self._wires.listeners[self.name] = accept
            await asyncio.gather(node.run(), gateway.fleet.run(), _close_overdue(state))
        except DeviceHung:
            self._wires.loop.call_later(_RESTART_SECONDS, self._restart, node)
            self._wires.disconnect(self.name)
        except InputError as error:
            log.error("cannot start: %s", error)
            self.kill()


async def _close_overdue(state: ServerState) -> None:
    while True:
        await asyncio.sleep(_OVERDUE_SECONDS)
        close_overdue(state)
