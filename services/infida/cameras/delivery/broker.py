"""An MQTT broker's address, and what is shown to it."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from infida.cameras.addresses import is_url, split_login
from infida.cameras.delivery.store import store_path
from infida_base.errors import InputError
from infida_base.http.settings import tls_context

_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool
    prefix: str
    login: tuple[str, str] | None = field(repr=False)
    certificate: Path | None = None
    key: Path | None = None

    @classmethod
    def parse(cls, url: str, certificate: Path | None = None, key: Path | None = None) -> "Broker":
        scheme, login, rest = split_login(url if is_url(url) else f"mqtt://{url}")
        try:
            parts = urlsplit(f"//{rest}")
            host, port, prefix = parts.hostname, parts.port or _PORTS[scheme], parts.path.strip("/")
        except (ValueError, KeyError):
            host, port, prefix = None, 0, ""
        if not host or scheme not in _PORTS or any(sign in rest for sign in "+#?"):
            raise InputError("--mqtt should look like mqtt://user:password@host:1883/prefix")
        if login and not login[1]:
            login = login[0], os.environ.get("INFIDA_MQTT_PASSWORD", "")
        tls = _PORTS[scheme] == _PORTS["mqtts"]
        if key and not certificate:
            raise InputError("--mqtt-key needs --mqtt-cert")
        if certificate and not tls:
            raise InputError("--mqtt-cert needs TLS; begin --mqtt with mqtts://")
        broker = cls(host, port, tls, prefix or "infida", login, certificate, key)
        if certificate:
            broker.tls_context()
        return broker

    def tls_context(self) -> ssl.SSLContext:
        """Read the files anew, so that a renewed certificate is used from the next connection."""
        if self.certificate is None:
            return tls_context()
        # The usual context is shared, and no other server may be shown this certificate.
        context = ssl.create_default_context()
        try:
            if authorities := os.environ.get("INFIDA_CA_FILE"):
                tls_context()
                context.load_verify_locations(authorities)
            context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            reason = "it is not PEM, or its key is missing, locked or another's"
            reason = reason if isinstance(error, ssl.SSLError) else str(error.strerror)
            files = " with --mqtt-key ".join(map(str, filter(None, (self.certificate, self.key))))
            raise InputError(f"cannot use --mqtt-cert {files}: {reason}") from None
        return context

    @property
    def name(self) -> str:
        return f"the MQTT broker at {self.place}"

    @property
    def place(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def store_path(self) -> Path:
        return store_path("mqtt", f"{self.place}/{self.prefix}")
