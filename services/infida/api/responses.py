"""JSON responses, and the status, headers and body that each error gets."""

from http import HTTPStatus
from typing import Any

import orjson
from starlette.responses import Response

from infida.node.exchange.errors import RequestError
from infida.node.telemetry.logs import log

_HEADERS = {
    # This makes a browser ask for the key, so that the key can guard the dashboard too.
    401: {"www-authenticate": 'Basic realm="infida: any user name, and the API key as password"'},
    408: {"connection": "close"},
    503: {"retry-after": "1"},
}
INTERNAL_ERROR = RequestError(500, "internal error; the node's log has the details")
_REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}


def json_response(body: bytes, status: int = 200) -> Response:
    return Response(body, status, _HEADERS.get(status), "application/json")


def error_response(error: Exception, **more_keys: Any) -> Response:
    if not isinstance(error, RequestError):
        log.error("a request failed", exc_info=error)
        error = INTERNAL_ERROR
    response = json_response(orjson.dumps(more_keys | error.body), error.status)
    if seconds := error.body.get("retry_after_seconds"):
        response.headers["retry-after"] = str(seconds)
    return response


def as_bytes(response: Response, more_headers: bytes = b"") -> bytes:
    """Return the response as it goes on the wire, for code that writes to the socket itself."""
    status, lines = response.status_code, [b"%b: %b\r\n" % line for line in response.raw_headers]
    head = b"HTTP/1.1 %d %b\r\n%b" % (status, _REASONS.get(status, b""), b"".join(lines))
    return b"%b%b\r\n%b" % (head, more_headers, bytes(response.body))
