"""What any client of a node needs: its address, the API key, TLS and enough sockets."""

import contextlib
import os
import ssl
from functools import cache
from urllib.parse import urlsplit

from infida_base.errors import InputError


@cache
def tls_context() -> ssl.SSLContext:
    """The system's certificate authorities, and those in `INFIDA_CA_FILE`."""
    context = ssl.create_default_context()
    if path := os.environ.get("INFIDA_CA_FILE"):
        try:
            context.load_verify_locations(path)
        except OSError as error:
            raise InputError(f"cannot use INFIDA_CA_FILE={path}: {error}") from error
    return context


def port_of(url: str) -> int:
    parts = urlsplit(url)
    return parts.port or (443 if parts.scheme == "https" else 80)


def node_url(written: str) -> str:
    """A node's address as a person gives it, ready for a path to be added."""
    return (written if "://" in written else f"http://{written}").rstrip("/")


def key_headers(api_key: str | None = None) -> dict[str, str]:
    """How a client shows its key, which defaults to `INFIDA_API_KEY`."""
    key = api_key or os.environ.get("INFIDA_API_KEY", "").strip()
    return {"authorization": f"Bearer {key}"} if key else {}


def allow_many_sockets() -> None:
    """A request in flight holds a socket or two, and the usual limit is 1,024."""
    import resource  # Unix only, and the Python client imports this module anywhere.

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
