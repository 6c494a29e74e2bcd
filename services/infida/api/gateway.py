"""The door to the request path, and the plain ASGI handlers of the two hot routes.

A FastAPI route costs more than twice what these do, so they answer ahead of its router.
"""

from collections.abc import Awaitable
from time import monotonic
from typing import Any

import orjson
from starlette.types import Receive, Send

from infida.api import tracing
from infida.api.access import Access, Headers
from infida.api.uploads import checked_image, image_in, is_form, read_body, read_form
from infida.node.admission import Ticket
from infida.node.errors import RequestError
from infida.node.node import Node
from infida.node.query import Answer, Query, number, parse_query

HOT_PATHS = ("/infer", "/peer/infer")
_JSON = (b"content-type", b"application/json")
EXTRA_HEADERS = {
    # Makes a browser ask for the key, so that the dashboard can be guarded too.
    401: {"www-authenticate": 'Basic realm="infida: any user name, and the API key as password"'},
    408: {"connection": "close"},
    503: {"retry-after": "1"},
}


async def send_json(send: Send, status: int, content: Any) -> None:
    body = orjson.dumps(content)
    headers = [_JSON, (b"content-length", b"%d" % len(body))]
    if status in EXTRA_HEADERS:
        headers += [(name.encode(), v.encode()) for name, v in EXTRA_HEADERS[status].items()]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


class Gateway:
    def __init__(self, node: Node, access: Access) -> None:
        self.node, self.access = node, access
        self.tracer = tracing.Tracer(node.name) if tracing.exporting() else None

    def serve(
        self, ticket: Ticket, headers: Headers, query: Query, image: bytes
    ) -> Awaitable[Answer]:
        """Answer an admitted request whose image has been read. Every face calls this."""
        ticket.deadline = monotonic() + query.timeout_ms / 1000
        if ticket.from_peer:
            left_ms = number("x-infida-left-ms", _text(headers, b"left-ms"), like="max_latency_ms")
            ticket.deadline = min(ticket.deadline, ticket.started + left_ms / 1000)
            ticket.rtt_ms = number(
                "x-infida-rtt-ms", _text(headers, b"rtt-ms"), like="max_latency_ms"
            )
        if b"traceparent" in headers:
            ticket.trace = tracing.context_lines(headers)
        work = self.node.dispatcher.infer(query, image, ticket)
        return work if self.tracer is None else self.tracer.traced(ticket, work)

    async def infer(
        self, query_string: bytes, headers: Headers, receive: Receive, from_peer: bool
    ) -> Answer:
        with self.node.admission.admit(from_peer) as ticket:
            query = parse_query(query_string, from_peer)
            image = await read_body(ticket, headers, receive)
            if not from_peer:
                image = image_in(await read_form(image)) if is_form(image) else checked_image(image)
            elif not query.via:
                raise RequestError(400, "a forwarded request must say where it has been")
            return await self.serve(ticket, headers, query, image)


def _text(headers: Headers, name: bytes) -> str:
    return headers.get(b"x-infida-" + name, b"").decode("latin-1")
