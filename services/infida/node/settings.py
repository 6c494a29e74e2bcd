"""How one process runs its node: what the flags and the environment add to the network file."""

import ipaddress
import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

import platformdirs
from filelock import FileLock

from infida.network import Network, load_network
from infida.placement.registry import DEFAULT_POLICY
from infida_models.document import suggest
from infida_models.errors import InputError
from infida_models.files import replacing

PEER_SECRET = "INFIDA_PEER_SECRET"
API_KEY = "INFIDA_API_KEY"


@dataclass(frozen=True)
class Settings:
    source: str
    """A preset's name or the path of a network file."""
    name: str
    base_port: int = 8000
    slot_seconds: float | None = None
    policy: str = DEFAULT_POLICY
    host: str | None = None
    port: int | None = None
    peer_urls: Mapping[str, str] = field(default_factory=dict)
    co_located: int | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    fresh: bool = False

    def load_network(self) -> Network:
        network = load_network(self.source).with_settings(slot_seconds=self.slot_seconds)
        for name in (self.name, *self.peer_urls):
            if name not in network.nodes:
                hint = suggest(name, network.nodes)
                raise InputError(f"{self.source} has no node '{name}'; {hint}")
        return network

    def peer_url(self, network: Network, name: str) -> str:
        """Where this node reaches another, which in a container is not where clients do."""
        return self.peer_urls.get(name) or network.url(name, self.base_port)

    def address(self, network: Network) -> tuple[str, int]:
        """The host and port to listen on."""
        url = urlsplit(network.url(self.name, self.base_port))
        try:
            port = self.port or url.port or (443 if url.scheme == "https" else 80)
        except ValueError as error:
            raise InputError(f"'{self.name}' would pass port 65535; lower --base-port") from error
        return self.host or url.hostname or "127.0.0.1", port

    def nodes_on_this_host(self, network: Network) -> int:
        if self.co_located is not None:
            return self.co_located
        hosts = {name: urlsplit(self.peer_url(network, name)).hostname for name in network.nodes}
        places = {name: "" if is_loopback(host or "") else host for name, host in hosts.items()}
        return list(places.values()).count(places[self.name])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def read_secret(variable: str) -> str | None:
    """A secret from the environment, or from the file that `<variable>_FILE` names."""
    value = os.environ.get(variable, "")
    if not value and (path := os.environ.get(f"{variable}_FILE")):
        try:
            value = Path(path).read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise InputError(f"cannot read {variable}_FILE={path}: {error.strerror}") from error
        if not value.strip():
            raise InputError(f"{variable}_FILE={path} is empty")
    value = value.strip()
    if not (value.isascii() and value.isprintable()):
        raise InputError(f"{variable} must be one line of ASCII, since it travels in a header")
    return value or None


def peer_secret(host: str) -> str:
    """The secret that nodes show each other. On loopback one is made up if none is given."""
    if given := read_secret(PEER_SECRET):
        return given
    if not is_loopback(host):
        raise InputError(
            f"others could reach {host}, so the nodes need a secret: set {PEER_SECRET} to the "
            "same value on all of them, such as the output of 'openssl rand -hex 32'"
        )
    # Not under INFIDA_HOME: one user's nodes trust each other even with a cache each.
    path = platformdirs.user_state_path("infida") / "peer-secret"
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                with replacing(path) as scratch:
                    scratch.touch(mode=0o600)
                    scratch.write_text(secrets.token_hex(32))
        return path.read_text().strip()
    except OSError as error:
        raise InputError(f"cannot keep a secret in {path} ({error}); set {PEER_SECRET}") from error
