"""Telling a wrong password from a login method that FFmpeg lacks.

The camera is asked once more without a login, which no camera counts as a wrong try.
"""

import contextlib
import re
import socket
import ssl
from urllib.parse import urlsplit

import httpx

from infida.cameras.addresses import split_login, without_login
from infida.cameras.video.certificates import same_trust
from infida_base.http.settings import proxy_for

_SECONDS = 5.0
_RTSP_PORTS = {"rtsp": 554, "rtsps": 322}


def why_refused(address: str, tls: dict[str, str]) -> str:
    scheme, login, _ = split_login(address)
    offered: list[str] = []
    with contextlib.suppress(OSError, ValueError, httpx.HTTPError, httpx.InvalidURL):
        ask = _offered_by_rtsp if scheme in _RTSP_PORTS else _offered_by_http
        offered = ask(without_login(address), same_trust(tls))
    if method := _lacking_method(offered):
        advice = "in its settings, allow only Digest with MD5, or Basic"
        return f"it asks for a login by {method}, which infida lacks; {advice}"
    if login is None:
        return "it needs a user name and a password; put them into its URL"
    return "it refuses the user name or the password"


def _lacking_method(offered: list[str]) -> str | None:
    """FFmpeg answers the last Digest challenge, and a Basic one only if there is none."""
    kinds = [challenge.partition(" ")[0] for challenge in offered]
    if digests := [each for each in offered if each.lower().startswith("digest")]:
        named = re.search(r'algorithm="?([\w-]{1,20})', digests[-1], re.IGNORECASE)
        return (
            f"Digest with {named[1]}" if named and not named[1].upper().startswith("MD5") else None
        )
    return None if "basic" in map(str.lower, kinds) or not kinds else repr(kinds[0][:20])


def _offered_by_http(url: str, trust: ssl.SSLContext | bool) -> list[str]:
    with (
        httpx.Client(verify=trust, proxy=proxy_for(url), trust_env=False) as client,
        client.stream("GET", url, timeout=_SECONDS, follow_redirects=True) as answer,
    ):
        return answer.headers.get_list("www-authenticate")


def _offered_by_rtsp(url: str, trust: ssl.SSLContext | bool) -> list[str]:
    parts = urlsplit(url)
    place = parts.hostname or "", parts.port or _RTSP_PORTS[parts.scheme]
    with contextlib.ExitStack() as stack:
        connection = stack.enter_context(socket.create_connection(place, _SECONDS))
        if parts.scheme == "rtsps":
            context = (
                trust if isinstance(trust, ssl.SSLContext) else httpx.create_ssl_context(False)
            )
            connection = stack.enter_context(
                context.wrap_socket(connection, server_hostname=place[0])
            )
        connection.sendall(f"DESCRIBE {url} RTSP/1.0\r\nCSeq: 1\r\n\r\n".encode())
        head = b""
        while b"\r\n\r\n" not in head and len(head) < 1 << 16 and (piece := connection.recv(4096)):
            head += piece
    return re.findall(r"(?im)^www-authenticate: *([^\r\n]*)", head.decode("latin-1"))
