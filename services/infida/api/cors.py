"""Which web pages on other origins may call a node, by `INFIDA_CORS_ORIGINS`."""

import os
from urllib.parse import urlsplit

from starlette.responses import Response

from infida.api.responses import error_response
from infida.api.uploads import Headers
from infida.node.exchange.errors import RequestError
from infida_base.errors import InputError

VARIABLE = "INFIDA_CORS_ORIGINS"
_USUAL_PORTS = {"http": ":80", "https": ":443"}
_EXPOSED = b"retry-after, inference-header-content-length"


class Cors:
    def __init__(self) -> None:
        written = (part.strip() for part in os.environ.get(VARIABLE, "").split(","))
        self._origins = {_origin(part).encode() for part in written if part}

    def allows(self, headers: Headers) -> bool:
        origin = headers.get(b"origin")
        return origin is not None and (origin in self._origins or b"*" in self._origins)

    def response_headers(self, headers: Headers) -> list[tuple[bytes, bytes]]:
        lines = [(b"vary", b"origin")] if self._origins else []
        if self.allows(headers):
            lines.append((b"access-control-allow-origin", headers[b"origin"]))
            lines.append((b"access-control-expose-headers", _EXPOSED))
        return lines

    def preflight(self, method: str, headers: Headers) -> Response | None:
        """Return the response to a browser's preflight request, or None for any other request.

        A preflight request asks what the page may send. It never has a key.
        """
        if method != "OPTIONS" or b"access-control-request-method" not in headers:
            return None
        if not self.allows(headers):
            return error_response(RequestError(403, f"add this page's origin to {VARIABLE}"))
        asked = headers.get(b"access-control-request-headers", b"").decode("latin-1")
        allowed = {"methods": "GET, HEAD, POST", "headers": asked, "private-network": "true"}
        lines = {f"access-control-allow-{name}": value for name, value in allowed.items() if value}
        return Response(status_code=204, headers=lines | {"access-control-max-age": "600"})


def _origin(written: str) -> str:
    """Return the origin in the form in which a browser sends it."""
    if written == "*":
        return written
    try:
        url = urlsplit(written.lower())
        extras = url.path.strip("/") or url.query or url.fragment or url.username or url.port == 0
        if url.scheme and url.hostname and "*" not in written and not extras:
            return f"{url.scheme}://{url.netloc.removesuffix(_USUAL_PORTS.get(url.scheme, ''))}"
    except ValueError:
        pass
    raise InputError(
        f"{VARIABLE} holds '{written}'; write each origin as https://host or http://host:3000, "
        "with no path, and put commas between them"
    )
