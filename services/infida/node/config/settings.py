"""How one process runs its node: what the flags and the environment add to the network file."""

import hashlib
import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from urllib.parse import urlsplit

from infida.network import Network, load_network
from infida.network.loading import CannotServe
from infida.network.schema import NetworkSpec
from infida.node.config.ports import PortOffsets
from infida.placement.registry import DEFAULT_POLICY
from infida_base.document import suggest
from infida_base.errors import InputError
from infida_base.files import stamp_of
from infida_base.http.settings import is_loopback, port_of


@dataclass(frozen=True)
class Settings:
    source: str
    """This is a preset's name, or the path of a network file."""
    name: str
    base_port: int = 8000
    slot_seconds: float | None = None
    policy: str = DEFAULT_POLICY
    host: str | None = None
    port: int | None = None
    peer_url_template: str | None = None
    ignore_urls: bool = False
    supervised: bool = False
    """This is true if `infida up` runs every node. That command has none of the nodes' keys."""
    make_secret: bool = False
    co_located: int | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    fresh: bool = False
    device: str | None = None
    idle_seconds: int = 75
    save_frames: Path | None = None
    save_frames_mb: float = 1024
    _ports: PortOffsets = field(default_factory=PortOffsets, init=False, compare=False, repr=False)

    def load_network(self) -> Network:
        """Read the network file and the catalog. A node reads them in no other way."""
        network = load_network(self.source).with_settings(slot_seconds=self.slot_seconds)
        if self.name not in network.nodes:
            hint = suggest(self.name, network.nodes)
            raise CannotServe(f"{self.source} has no node '{self.name}'; {hint}", network.spec)
        network = replace(network, spec=self.with_own_keys(network.spec))
        if self.ignore_urls:
            nodes = tuple(node.model_copy(update={"url": None}) for node in network.spec.nodes)
            network = network.with_settings(nodes=nodes)
        if self.peer_url_template and self.port:
            # The node runs in a container. The deployment file publishes the ports by position.
            return network
        return replace(network, port_offsets=self._ports.of(network, self.base_port))

    def with_own_keys(self, spec: NetworkSpec) -> NetworkSpec:
        """Return the file with those node keys that this way of running the node uses."""
        return spec.without_node_keys() if self.supervised else spec

    def file_stamps(self, network: Network) -> object:
        """Return a value that changes when `load_network` may no longer return `network`."""
        beside = _beside(network.path, network.spec.catalog)
        return [stamp_of(path) for path in (network.path, network.catalog.path, beside)]

    def peer_url(self, network: Network, name: str) -> str:
        """Return the URL at which this node reaches another.

        In containers, clients use a different URL.
        """
        if self.peer_url_template is None:
            return network.url(name, self.base_port)
        return self.peer_url_template.replace("{name}", host_label(name))

    def own_url(self, network: Network) -> str:
        """Return this node's URL with the path that a proxy may pass on.

        Behind an Ingress, peers use a different URL.
        """
        written = network.nodes[self.name].url
        return written if written and urlsplit(written).path else self.peer_url(network, self.name)

    @property
    def is_launched_with_all(self) -> bool:
        """Return whether `infida up` or a Compose file runs the whole network on this machine."""
        # Of the files for containers, only Compose's sets both of these.
        return self.supervised or bool(self.peer_url_template and self.co_located)

    def named_url(self, network: Network, name: str) -> str | None:
        """Return a node's address for clients, or None if only a default port would suggest it."""
        is_named = network.nodes[name].url or self.is_launched_with_all
        return network.url(name, self.base_port) if is_named else None

    def client_url(self, network: Network) -> str | None:
        """Return where clients reach this node, if it knows."""
        if named := self.named_url(network, self.name):
            return named
        if self.peer_url_template or self.is_behind_nat(network, self.name):
            return None
        host, port = self.address(network)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def is_behind_nat(self, network: Network, name: str) -> bool:
        """Return whether the node has no address, in a network that spans several machines."""
        if self.peer_url_template is not None or network.nodes[name].url is not None:
            return False
        return not self.is_one_machine(network)

    def is_one_machine(self, network: Network) -> bool:
        """Return whether all nodes reach each other over loopback."""
        hosts = (urlsplit(node.url).hostname for node in network.nodes.values() if node.url)
        return self.peer_url_template is None and all(is_loopback(host or "") for host in hosts)

    def address(self, network: Network) -> tuple[str, int]:
        """Return the host and port to listen on."""
        url = network.url(self.name, self.base_port)
        try:
            port = self.port or port_of(url)
        except ValueError as error:
            raise InputError(f"'{self.name}' would pass port 65535; lower --base-port") from error
        return self.host or urlsplit(url).hostname or "127.0.0.1", port

    def needing_restart(self, before: Network, after: Network) -> list[str]:
        """Return the settings that differ, and that the node reads only when it starts."""
        old, new = self._fixed_at_start(before), self._fixed_at_start(after)
        return [what for what in old if old[what] != new[what]]

    def _fixed_at_start(self, network: Network) -> dict[str, object]:
        node, url = network.nodes[self.name], self.own_url(network)
        return {
            "runtime": network.spec.runtime,
            "compute": network.spec.compute,
            "device": node.device,
            "threads": node.threads,
            "address": self.address(network),
            "url's path": urlsplit(url).path,
            # With --port, a proxy in front of the node may end TLS.
            "url's scheme": None if self.port else urlsplit(url).scheme,
        }

    def nodes_on_this_host(self, network: Network) -> int:
        if self.co_located is not None:
            return self.co_located
        if self.is_behind_nat(network, self.name):
            return 1
        hosts = {name: urlsplit(self.peer_url(network, name)).hostname for name in network.nodes}
        places = {name: "" if is_loopback(host or "") else host for name, host in hosts.items()}
        return list(places.values()).count(places[self.name])


@lru_cache(maxsize=8)
def _beside(network_path: Path, catalog: str) -> Path:
    """Return the path of the catalog beside the network file.

    If that file exists, it replaces a built-in catalog of the same name.
    """
    return network_path.parent / catalog


def host_label(name: str) -> str:
    """Return the node's name if it is a valid host name. Otherwise make a valid one from it."""
    if re.fullmatch(r"[a-z]([-a-z0-9]{0,38}[a-z0-9])?", name):
        return name
    readable = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:24]
    return f"node-{readable}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
