"""What any client of a node needs: its address, the API key, TLS and enough sockets."""

import contextlib
import ipaddress
import os
import ssl
import sys
import urllib.request
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, urlsplit

from infida_base.errors import InputError
from infida_base.files import stamp_of

_contexts: dict[str, tuple[object, ssl.SSLContext]] = {}


def tls_context() -> ssl.SSLContext:
    """Return the TLS context for clients.

    It trusts the system's certificate authorities, and those that `INFIDA_CA_FILE` holds at
    present.
    """
    path = os.environ.get("INFIDA_CA_FILE", "")
    stamp = stamp_of(Path(path)) if path else None
    known = _contexts.get(path)
    if known is None or known[0] != stamp:
        context = ssl.create_default_context()
        try:
            if path:
                context.load_verify_locations(path)
        except OSError as error:
            if known is None:
                raise InputError(f"cannot use INFIDA_CA_FILE={path}: {error}") from error
            # The file may be half written. The last usable one stays until it changes again.
            context = known[1]
        known = _contexts[path] = stamp, context
    return known[1]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def proxy_for(url: str) -> str | None:
    """Return the proxy for a URL, or None if it has none.

    `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY` decide. A URL on this machine never has
    a proxy.
    """
    try:
        parts = urlsplit(url)
    except ValueError:
        return None
    host, proxies = parts.hostname or "", urllib.request.getproxies()
    if is_loopback(host) or host in ("0.0.0.0", "::") or _is_exempt(parts, proxies.get("no", "")):
        return None
    proxy = proxies.get(parts.scheme) or proxies.get("all")
    return proxy and node_url(proxy)


def _is_exempt(url: SplitResult, no_proxy: str) -> bool:
    for entry in no_proxy.split(","):
        with contextlib.suppress(ValueError):
            network = ipaddress.ip_network(entry.strip(), strict=False)
            if ipaddress.ip_address(url.hostname or "") in network:
                return True
    return bool(urllib.request.proxy_bypass(url.netloc.rpartition("@")[2]))


def usable_proxy(url: str) -> str | None:
    """Return the proxy for a URL, or None. Raise InputError if httpx cannot use that proxy."""
    if (proxy := proxy_for(url)) and proxy.startswith("socks") and not find_spec("socksio"):
        raise InputError("a SOCKS proxy needs pip install socksio; or name the host in NO_PROXY")
    return proxy


def connection_to(url: str) -> dict[str, Any]:
    """Return httpx's arguments for one short request.

    For any other use, take a transport from `transports`.
    """
    return {"verify": tls_context(), "proxy": usable_proxy(url), "trust_env": False}


def keep_loopback_from_proxies() -> None:
    """Add this machine to `no_proxy`.

    This is for libraries that read the proxy variables themselves, such as FFmpeg and the trace
    exporter.
    """
    if (proxies := urllib.request.getproxies_environment()) and proxies.get("no") != "*":
        exempt = [*proxies.get("no", "").split(","), "localhost", "127.0.0.1", "::1"]
        os.environ["no_proxy"] = ",".join(dict.fromkeys(filter(None, exempt)))


def port_of(url: str) -> int:
    parts = urlsplit(url)
    return parts.port or (443 if parts.scheme == "https" else 80)


def node_url(written: str) -> str:
    """Turn a node's address, as a person writes it, into a URL to which a path can be added."""
    return (written if "://" in written else f"http://{written}").rstrip("/")


def key_headers(api_key: str | None = None) -> dict[str, str]:
    """Return the headers that show a client's key. The key defaults to `INFIDA_API_KEY`."""
    key = api_key or os.environ.get("INFIDA_API_KEY", "").strip()
    return {"authorization": f"Bearer {key}"} if key else {}


def allow_many_sockets() -> None:
    """Raise the limit on open files.

    A request in flight holds one or two sockets, and the usual limit is 1,024.
    """
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
