"""Checking a camera's certificate.

FFmpeg reports every fault of TLS as an input/output error, and its default differs between
versions. So Python looks at the certificate first, to name the fault, and FFmpeg is always told
what to trust.
"""

import os
import socket
import ssl
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from infida.cameras.addresses import split_login
from infida.cameras.source import Source
from infida.cameras.video.errors import SourceLost
from infida_base.http.settings import tls_context
from infida_base.progress import note

_PORTS = {"https": 443, "rtsps": 322}
_SECONDS = 5.0
_UNCHECKED = {"tls_verify": "0"}
_note_once = cache(note)


def tls_options(source: Source) -> dict[str, str]:
    """Return FFmpeg's TLS options for the source.

    Raise SourceLost if the camera's settings refuse its certificate.
    """
    scheme, _, rest = split_login(source.address)
    if scheme not in _PORTS or source.certificate == "any":
        return dict(_UNCHECKED)
    try:
        parts = urlsplit(f"//{rest}")
        place = parts.hostname or "", parts.port or _PORTS[scheme]
        options = _trusting(place, source.certificate)
    except ssl.SSLCertVerificationError as error:
        problem = f"its certificate is not trusted ({error.verify_message.rstrip('.')})"
        if source.certificate:
            raise SourceLost(problem) from None
        advice = "set 'certificate' in the cameras file to its certificate's file, or to any"
        _note_once(f"warning: {source.name}: {problem}, so it is read without a check; {advice}")
        return dict(_UNCHECKED)
    except (OSError, ValueError) as error:
        # FFmpeg may still be able to connect, because it supports a proxy and older ciphers.
        if source.certificate:
            reason = getattr(error, "strerror", None) or type(error).__name__
            raise SourceLost(f"its certificate cannot be checked: {reason}") from None
        return dict(_UNCHECKED)
    return {"tls_verify": "1", **options} if source.certificate else dict(_UNCHECKED)


def same_trust(options: dict[str, str]) -> ssl.SSLContext | bool:
    """Turn the options from `tls_options` into the matching `verify` argument for httpx."""
    if options == _UNCHECKED:
        return False
    if "ca_file" not in options:
        return tls_context()
    return _context(Path(options["ca_file"]), checks_name="verifyhost" not in options)


def _trusting(place: tuple[str, int], setting: str | Path | None) -> dict[str, str]:
    """Check the certificate in Python, and return the options that make FFmpeg accept it too."""
    if isinstance(setting, Path):
        # A camera's own certificate seldom names its address.
        name = _name_in(_certificate_at(place, _context(setting, checks_name=False)))
        return {"ca_file": str(setting), "verifyhost": name or place[0]}
    if own := os.environ.get("INFIDA_CA_FILE"):
        tls_context()  # This raises a clear error if the file cannot be used.
        try:
            _certificate_at(place, _context(Path(own)))
        except ssl.SSLCertVerificationError:
            pass
        else:
            return {"ca_file": own}
    _certificate_at(place, tls_context())
    # PyAV's own FFmpeg looks for the system's authorities where only Red Hat keeps them.
    system = ssl.get_default_verify_paths().cafile
    return {"ca_file": system} if system else {}


def _context(trusted: Path, checks_name: bool = True) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = checks_name
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_verify_locations(trusted)
    return context


def _certificate_at(place: tuple[str, int], context: ssl.SSLContext) -> dict[str, Any]:
    with (
        socket.create_connection(place, _SECONDS) as plain,
        context.wrap_socket(plain, server_hostname=place[0]) as secure,
    ):
        return dict(secure.getpeercert() or {})


def _name_in(certificate: dict[str, Any]) -> str:
    fields = [*certificate.get("subjectAltName", ())]
    fields += [field for part in certificate.get("subject", ()) for field in part]
    names = (name for kind, name in fields if kind in ("DNS", "IP Address", "commonName"))
    return next(names, "").replace("*", "any")
