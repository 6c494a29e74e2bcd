"""The door to the request path, and the plain ASGI handlers of the two hot routes.

A FastAPI route costs more than twice what these do, so they answer ahead of its router.
"""

from collections.abc import Awaitable
from functools import cache
from time import monotonic
from typing import Any

import orjson
from starlette.types import Receive, Send

from infida.api import tracing
from infida.api.access import Access, Headers
from infida.api.uploads import checked_image, image_in, is_form, read_body, read_form
from infida.node.admission import TaskTicket, Terms, Ticket
from infida.node.errors import RequestError
from infida.node.logs import log
from infida.node.node import Node
from infida.node.query import Answer, Query, number, parse_query

HOT_PATHS = ("/infer", "/peer/infer")
INTERNAL_ERROR = "internal error; the node's log has the details"
EXTRA_HEADERS = {
    # Makes a browser ask for the key, so that the dashboard can be guarded too.
    401: {"www-authenticate": 'Basic realm="infida: any user name, and the API key as password"'},
    408: {"connection": "close"},
    503: {"retry-after": "1"},
}


@cache
def json_headers(status: int, **more: str) -> tuple[tuple[bytes, bytes], ...]:
    """All but the length."""
    headers = {"content-type": "application/json", **EXTRA_HEADERS.get(status, {}), **more}
    return tuple((name.encode(), value.encode()) for name, value in headers.items())


async def send_json(send: Send, status: int, content: Any) -> None:
    body = orjson.dumps(content)
    headers = [*json_headers(status), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


def as_refusal(error: Exception) -> tuple[int, dict[str, Any]]:
    """The status and body for an error. One that is not the request's own is logged."""
    if isinstance(error, RequestError):
        return error.status, error.body
    log.error("a request failed", exc_info=error)
    return 500, {"error": INTERNAL_ERROR}


def read_terms(query: Query, headers: Headers, from_peer: bool) -> Terms:
    trace = tracing.context_lines(headers)
    if not from_peer:
        return Terms(query.timeout_ms / 1000, 0.0, trace)
    if not query.via:
        raise RequestError(400, "a forwarded request must say where it has been")
    left_ms, rtt_ms = (
        number(name, headers.get(name.encode(), b"").decode("latin-1"), like="max_latency_ms")
        for name in ("x-infida-left-ms", "x-infida-rtt-ms")
    )
    return Terms(min(query.timeout_ms, left_ms) / 1000, rtt_ms, trace)


class Gateway:
    def __init__(self, node: Node, access: Access) -> None:
        self.node, self.access = node, access
        self.tracer = tracing.Tracer(node.name) if tracing.exporting() else None

    def admit(self, from_peer: bool = False) -> TaskTicket:
        return TaskTicket(self.node.admission, from_peer)

    def serve(
        self, ticket: Ticket, headers: Headers, query: Query, image: bytes
    ) -> Awaitable[Answer]:
        """Answer an admitted request whose image has been read. Every face calls this."""
        terms = ticket.terms = read_terms(query, headers, ticket.from_peer)
        # A client's upload has a time limit of its own; a forwarded one eats into what is left.
        ticket.deadline = terms.seconds + (ticket.started if ticket.from_peer else monotonic())
        if ticket.from_peer:
            # The time reported to the sender leaves the upload out, which is how it sees its lag.
            ticket.started = monotonic()
        work = self.node.dispatcher.infer(query, image, ticket)
        return work if self.tracer is None else self.tracer.traced(ticket, work)

    async def infer(
        self, query_string: bytes, headers: Headers, receive: Receive, from_peer: bool
    ) -> Answer:
        with self.admit(from_peer) as ticket:
            query = parse_query(query_string, from_peer)
            image = await read_body(ticket, headers, receive)
            if not from_peer:
                image = image_in(await read_form(image)) if is_form(image) else checked_image(image)
            return await self.serve(ticket, headers, query, image)
