"""URLs that hold passwords, and the names that are shown in their place."""

import re
import zlib
from collections.abc import Sequence
from urllib.parse import quote, unquote

_SCHEME = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")
_HOST = re.compile(r"([\w.-]+|\[[0-9a-fA-F:.]+\])(:\d{1,5})?")
_LOGIN_AT_IP = re.compile(r"[\w-]+:\d+/[^?]*@(\d{1,3}\.){3}\d{1,3}([:/]|$)")
# Some cameras take their password or a token as a part of the path.
_PLAIN_PART = re.compile(r"(?![a-zA-Z0-9]{16})[\w.-]{1,32}")
_WORD_WITH_SECRET = re.compile(r"[^\s'\"(]*(://|:\S*@|[?&_/]\w*=)\S*")


def is_url(text: str) -> bool:
    return _SCHEME.match(text) is not None


def public_name(url: str) -> str:
    """Return the host, the port, and the start of the path that cannot hold a password."""
    _, login, rest = split_login(url)
    host, *parts = re.split("[?#]", rest.rpartition("@")[2])[0].split("/")
    if not _HOST.fullmatch(host) or ("@" in rest and not login):
        return "camera"
    for part in parts:
        if not _PLAIN_PART.fullmatch(part):
            break
        host += f"/{part}"
    return host


def without_secrets(message: str) -> str:
    """Return the message with each URL in it shortened to its public name.

    Use it for messages that quote what the user wrote.
    """

    def shortened(match: re.Match[str]) -> str:
        word = match[0].rstrip("'\"),;:")
        return public_name(word if is_url(word) else f"url://{word}") + match[0][len(word) :]

    return _WORD_WITH_SECRET.sub(shortened, message)


def split_login(url: str) -> tuple[str, tuple[str, str] | None, str]:
    """Split a URL into the scheme, the user and password (or None), and the rest.

    A password may hold `@`, `/` and `#`.
    """
    scheme, _, rest = url.partition("://")
    # In admin:12/34@192.0.2.7 the start only looks like a host and a port.
    starts_with_host = _HOST.fullmatch(rest.partition("/")[0]) and not _LOGIN_AT_IP.match(rest)
    if "@" not in rest or starts_with_host:
        return scheme.lower(), None, rest
    login, _, rest = rest.rpartition("@")
    user, _, password = login.partition(":")
    return scheme.lower(), (unquote(user), unquote(password)), rest


def without_login(url: str) -> str:
    scheme, _, rest = split_login(url)
    return f"{scheme}://{rest}"


def escaped(url: str) -> str:
    """Return the URL as FFmpeg needs it, with special characters in the login escaped."""
    scheme, login, rest = split_login(url)
    written = ":".join(quote(part, safe="") for part in login) + "@" if login else ""
    return f"{scheme}://{written}{rest}"


def slug(name: str) -> str:
    """Return the form of a name that is used in MQTT topics and file names."""
    plain = re.sub(r"[^a-z0-9-]+", "_", name.lower()).strip("_")
    # Without a checksum, names in non-Latin scripts would all get the same slug.
    return plain if name.isascii() and plain else f"{plain}_{zlib.crc32(name.encode()):08x}"


def slugs(names: Sequence[str]) -> list[str]:
    """Return a slug for each name. A number is added where needed to make them all different."""
    found: list[str] = []
    for name in names:
        plain = slug(name)
        choice = plain
        number = 1
        while choice in found:
            number += 1
            choice = f"{plain}-{number}"
        found.append(choice)
    return found
