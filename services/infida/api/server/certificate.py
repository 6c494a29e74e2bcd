"""The node's TLS certificate: renewed without a restart, and watched for its expiry.

Each renewal is loaded into a new context, which new connections switch to. So a half-copied or
mismatched pair of files never replaces a pair that works.
"""

import asyncio
import math
import ssl
from collections.abc import Iterator
from pathlib import Path

from cryptography import x509
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from infida.node.telemetry.logs import log
from infida_base import clock
from infida_base.errors import InputError
from infida_base.files import stamp_of

_DAY_SECONDS = 86_400
_WARNING_SECONDS = 14 * _DAY_SECONDS
# Some certificates live only for days. Tools renew them when a third of that is left.
_LAST_SHARE_OF_LIFE = 0.2


class Certificate(Collector):
    def __init__(self, node: str, chain: Path, key: Path | None) -> None:
        self._node, self._chain, self._key = node, chain, key
        self._refusal = ""
        self._stamps = self._file_stamps()
        self._load(password=None)
        self.context = self._current
        """The listening socket uses this context."""
        self.context.sni_callback = self._use_current

    async def follow(self) -> None:
        seen = self._stamps
        while True:
            self._warn_of_expiry()
            await asyncio.sleep(1)
            # The two files are rarely written at the same moment, so wait until both are steady.
            before, seen = seen, self._file_stamps()
            if before == seen != self._stamps:
                self.renew()

    def renew(self) -> None:
        self._stamps = self._file_stamps()
        try:
            # With no password given, OpenSSL would stop the node to ask for one.
            self._load(password="")
        except InputError as error:
            self._refusal = f"refused the changed certificate and kept the old one: {error}"
            log.error("%s", self._refusal)
        else:
            self._refusal = ""
            log.info("loaded the TLS certificate again; it is valid until %s", self._end)

    def problems(self) -> list[str]:
        found = [self._refusal] if self._refusal else []
        if self._seconds_left() < min(_WARNING_SECONDS, self._life_seconds * _LAST_SHARE_OF_LIFE):
            found.append(self._expiry_notice())
        return found

    def collect(self) -> Iterator[Metric]:
        family = GaugeMetricFamily(
            "infida_tls_certificate_expiry_timestamp_seconds",
            "When the certificate that the node serves expires.",
            labels=["node"],
        )
        family.add_metric([self._node], self._expires.timestamp())
        yield family

    def _load(self, password: str | None) -> None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self._chain, self._key, password)
            leaf = x509.load_pem_x509_certificate(self._chain.read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"cannot use --tls-cert and --tls-key: {self._why(error)}") from error
        self._current, self._expires = context, leaf.not_valid_after_utc
        self._life_seconds = (self._expires - leaf.not_valid_before_utc).total_seconds()
        self._warn_at = -math.inf

    def _why(self, error: Exception) -> str:
        key = self._key or self._chain
        for path in (self._chain, key):
            try:
                path.open("rb").close()
            except OSError as unreadable:
                return f"cannot read {path}: {unreadable.strerror}"
        if getattr(error, "reason", None) in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            return f"the key in {key} does not belong to the certificate in {self._chain}"
        return f"{self._chain} must hold a PEM chain, and {key} its key with no password ({error})"

    def _use_current(
        self, connection: ssl.SSLObject | ssl.SSLSocket, name: str | None, first: object
    ) -> None:
        """Switch a new connection to the current certificate.

        OpenSSL calls this in every handshake, also when the client names no server.
        """
        connection.context = self._current

    def _file_stamps(self) -> list[object]:
        return [stamp_of(path) for path in (self._chain, self._key) if path]

    def _seconds_left(self) -> float:
        return self._expires.timestamp() - clock.wall()

    @property
    def _end(self) -> str:
        return f"{self._expires:%Y-%m-%d %H:%M} UTC"

    def _expiry_notice(self) -> str:
        verb = "expires" if self._seconds_left() > 0 else "expired"
        return f"the TLS certificate {verb} on {self._end}; renew {self._chain}"

    def _warn_of_expiry(self) -> None:
        """Log a warning once a day while the expiry is near or past, and when it comes."""
        if (left := self._seconds_left()) < _WARNING_SECONDS and clock.wall() >= self._warn_at:
            self._warn_at = clock.wall() + (left if 0 < left < _DAY_SECONDS else _DAY_SECONDS)
            log.warning("%s", self._expiry_notice())
