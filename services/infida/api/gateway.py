"""The one way into a node. Every request passes here, from the fast path or from ASGI.

The order is always: drop the node's path prefix, answer a browser's preflight, match the route,
check the key and its rate, ask the door and admit, read the parameters and the image, set the
deadline, start the trace span, dispatch. This is also the only place that can add a header to every
response.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from prometheus_client import CollectorRegistry
from starlette.requests import Request as HttpRequest
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from infida.api import tracing
from infida.api.access import Access, Caller, caller_of
from infida.api.cors import Cors
from infida.api.keys.clients import Client
from infida.api.keys.refusals import Refused
from infida.api.parameters import number, parse_query
from infida.api.responses import as_bytes, error_response, json_response
from infida.api.uploads import Headers, Upload, image_in_body
from infida.network import Network
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import RequestError, TurnedAway, client_gone
from infida.node.exchange.query import Head, Query
from infida.node.node import Node
from infida.node.requests.admission import Request
from infida.node.requests.door import Gate
from infida.node.requests.states import OnOutcome
from infida.node.requests.tickets import Ticket
from infida.node.status.fleet import Fleet
from infida_base import clock
from infida_base.http.responses import REQUEST_ID_HEADER
from infida_models.vision.formats import JPEG_START

PEER_PREFIX = "/peer/"
TICKET = "infida.ticket"
"""Under this key, a request's scope has the result of `FastRoute.ask_door`, if that was called."""
_HAS_ROOM = b"HTTP/1.1 204 No Content\r\n\r\n"
_OK = b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: %d\r\n%b\r\n%b"


class Call(NamedTuple):
    """Holds what a face has read from a request, and how its protocol writes the answer."""

    query: Query
    image: bytes
    respond: Callable[[Answer], Response] = lambda answer: json_response(answer.to_json())


Reader = Callable[[HttpRequest, Upload], Awaitable[Call]]


class Gateway:
    def __init__(self, node: Node, access: Access, url: str = "") -> None:
        self.node, self.access, self._cors = node, access, Cors()
        # A proxy may pass on the path of the node's URL, or cut it off. Both work.
        self._prefix = unquote(urlsplit(url).path)
        self.tracer = tracing.Tracer(node.name) if tracing.exporting() else None
        self.metrics = CollectorRegistry()
        """`/metrics` shows this registry. A part with metrics of its own registers here."""
        self.metrics.register(access.clients)
        self.metrics.register(access.refusals)
        node.problem_sources.append(access.refusals.problems)
        self.changed = asyncio.Event()
        """`wake` sets this event, and then replaces it with a new one."""
        self.on_rights_changed: list[Callable[[], None]] = []
        """These are called when keys or rights change, and when proofs stop holding.

        Code that keeps a `FastRoute` must drop it then.
        """
        self._proofs_end: asyncio.TimerHandle | None = None
        access.nodes.on_upgrade = self._drop_routes
        self.adopt(node.network)
        node.reloader.listeners.append(self.adopt)

    @cached_property
    def fleet(self) -> Fleet:
        """Return what this node knows of the others. Code that runs the node must run this too."""
        return Fleet(self.node)

    def adopt(self, network: Network) -> None:
        """Check requests by this network's keys."""
        self.access.adopt(network.as_written)
        self._drop_routes()
        self.wake()

    def _drop_routes(self) -> None:
        if self._proofs_end is not None:
            self._proofs_end.cancel()
            self._proofs_end = None
        for listener in self.on_rights_changed:
            listener()

    def _drop_routes_when_proofs_end(self) -> None:
        """A fast route checks no request, so it must not outlive the proof in its head."""
        if self._proofs_end is None and (seconds := self.access.nodes.nonces.seconds_to_next_end()):
            self._proofs_end = asyncio.get_running_loop().call_later(seconds, self._drop_routes)

    def wake(self) -> None:
        """Make the requests that wait for a change look again."""
        self.changed.set()
        self.changed = asyncio.Event()

    def refusal(self, error: Exception, **more_keys: Any) -> Response:
        """Return the error's response. If another node was refused, also record that."""
        if isinstance(error, Refused):
            self.access.refusals.record(error)
            self.fleet.own.note_refusal(error.node, error.reason, error.is_proven)
        return error_response(error, **more_keys)

    async def guard(self, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        """Take an ASGI request for any route. `app` matches the route, and checks access for it."""
        headers = dict(scope["headers"])
        # uvicorn sees HEAD in its own scope, and leaves out the body.
        method = "GET" if scope["method"] == "HEAD" else scope["method"]
        scope = {**scope, "method": method, "path": self._own_path(scope["path"])}
        added = (
            [] if scope["path"].startswith(PEER_PREFIX) else self._cors.response_headers(headers)
        )
        if request_id := headers.get(REQUEST_ID_HEADER):
            added.append((REQUEST_ID_HEADER, request_id))
        if not scope["path"]:
            app = RedirectResponse(f"{self._prefix}/")
        elif preflight := self._cors.preflight(method, headers):
            app = preflight
        await app(scope, receive, partial(_send_with, added, send) if added else send)

    def _own_path(self, path: str) -> str:
        has_prefix = f"{path}/".startswith(f"{self._prefix}/")
        return path.removeprefix(self._prefix) if has_prefix else path

    async def infer(self, http: HttpRequest, read: Reader, **error_keys: Any) -> Response:
        """Serve an inference request that `read` translates from a face's protocol."""
        caller = request = None
        try:
            receive = await self.access.check_upload(http.scope, http.receive)
            caller = caller_of(http.scope)
            upload = self.admit(HttpRequest(http.scope, receive))
            request = upload.request
            query, image, respond = await read(http, upload)
            head = _head(caller.checked(query), upload.headers, request.from_peer)
        except Exception as error:
            if request is not None:
                request.leave(error)
            if caller and caller.client:
                caller.client.count(error)
            return self.refusal(error, **error_keys)
        ended: asyncio.Future[Answer | Exception] = asyncio.Future()
        self.dispatch(request, head, image, ended.set_result)
        if not ended.done():

            def abort(_: object) -> None:
                if request.abort is not None:
                    request.abort(client_gone())

            # After the body, `receive` returns only when the client has disconnected.
            disconnect = asyncio.ensure_future(http.receive())
            disconnect.add_done_callback(abort)
            await asyncio.shield(ended)
            disconnect.cancel()
        if caller.client:
            caller.client.count(ended.result())
        if isinstance(outcome := ended.result(), Answer):
            return respond(outcome)
        return error_response(outcome, **error_keys)

    def admit(self, http: HttpRequest) -> Upload:
        caller = caller_of(http.scope)
        if caller.client and TICKET not in http.scope:
            caller.client.take_turn()
        request = Request(self.node.admission, caller.is_peer)
        return Upload(request, dict(http.scope["headers"]), http.receive)

    def ask_door(self, http: HttpRequest, upload: Upload, query: Query) -> None:
        """Raise RequestError if the node has no room for the request.

        A face calls this as soon as it knows the task.
        """
        if TICKET in http.scope:
            upload.request.ticket = http.scope[TICKET]
        elif self.node.door.crowded:
            head = Head(caller_of(http.scope).checked(query), 0)
            size = float(upload.headers.get(b"content-length", b"inf"))
            if isinstance(verdict := Gate(self.node.door, head).ask(size), TurnedAway):
                raise TurnedAway(verdict)
            upload.request.ticket = verdict

    def fast_route(self, path: str, query_string: bytes, headers: Headers) -> "FastRoute | None":
        """Return the fast route for a POST with this head, or None if the request needs ASGI.

        A head with an error also gets None, and ASGI then reports the error.
        """
        checks = {"/infer": self.access.client, "/peer/infer": self.access.peer}
        check = checks.get(self._own_path(path))
        if check is None or REQUEST_ID_HEADER in headers or self._cors.allows(headers):
            return None
        try:
            caller = check(headers)
            query = caller.checked(parse_query(query_string, caller.is_peer))
            head = _shared(_head(query, headers, caller.is_peer))
        except RequestError:
            return None
        if caller.is_peer:
            self._drop_routes_when_proofs_end()
        return FastRoute(
            self, head, caller, b"" if caller.is_peer else headers.get(b"x-infida-ask")
        )

    def dispatch(self, request: Request, head: Head, image: bytes, done: OnOutcome) -> None:
        """Start to serve a request whose image has arrived."""
        now = request.arrived = clock.now()
        if request.from_peer:
            # The upload uses up the sender's time. It is left out of the time that we report,
            # so that the sender can measure it as lag.
            request.deadline, request.started = request.started + head.timeout_seconds, now
        else:
            request.deadline = now + head.timeout_seconds
        if self.tracer is not None:
            head, done = self.tracer.start_span(head, done)
        self.node.serve(request, head, image, done)


class FastRoute:
    """Serves all requests with one checked head, for the fast path."""

    __slots__ = (
        "_client", "_crowded", "_from_peer", "_gate", "_gateway", "_has_asked", "_last_refusal",
        "_limited", "head", "is_question",
    )  # fmt: skip

    def __init__(self, gateway: Gateway, head: Head, caller: Caller, ask: bytes | None) -> None:
        """`ask` is the value of the header `x-infida-ask`.

        It is `first` if the requests only ask for room, and `done` if they follow such a question.
        """
        self.is_question, self._has_asked = ask == b"first", ask == b"done"
        self._gateway, self.head, self._from_peer = gateway, head, caller.is_peer
        self._client: Client | None = caller.client
        self._limited = caller.client if caller.client and caller.client.rps else None
        door = gateway.node.door
        # A peer's request has already passed the door of its entry node.
        self._crowded = () if caller.is_peer else door.crowded
        self._gate = Gate(door, head)
        self._last_refusal: tuple[TurnedAway | None, bytes] = None, b""
        """This is the last refusal with its response, so that a repeated one is encoded once."""

    def ask_door(self, size: float) -> Ticket | RequestError | None:
        """Check the client's rate, and then whether there is room for a body of this size."""
        if self._limited is not None:
            try:
                self._limited.take_turn()
            except RequestError as error:
                return error
        if not self._crowded:
            return None
        return self._gate.claim(size) if self._has_asked else self._gate.ask(size)

    def answer_question(self) -> bytes:
        """Return the refusal that the request would get, or else keep its room for a moment."""
        if isinstance(verdict := self.ask_door(math.inf), RequestError):
            return self.response(verdict, b"")
        self._gate.promise(verdict)
        if self._limited is not None:
            self._limited.return_turn()
        return _HAS_ROOM

    def admit(self, ticket: Ticket | None) -> Request:
        """Admit a request whose body is still arriving, or raise RequestError."""
        return Request(self._gateway.node.admission, self._from_peer, ticket)

    def start(self, body: bytes, done: OnOutcome, request: Request | None = None) -> Request | None:
        """Serve a request whose whole body has arrived. Return None if it was refused at once.

        If `request` is given, it comes from `admit` and has already counted the body's bytes.
        """
        try:
            if request is None:
                verdict = self.ask_door(len(body)) if self._crowded or self._limited else None
                if isinstance(verdict, RequestError):
                    done(verdict)
                    return None
                request = Request(self._gateway.node.admission, self._from_peer, verdict, len(body))
            # Nearly all images are JPEG, and this test is quicker than the one for all formats.
            image = body if self._from_peer or body[:3] == JPEG_START else image_in_body(body)
        except Exception as error:
            if request is not None:
                request.leave(error)
            done(error)
            return None
        self._gateway.dispatch(request, self.head, image, done)
        return request

    def response(self, outcome: Answer | Exception, more: bytes) -> bytes:
        """Return the response's bytes. `more` holds further header lines."""
        if isinstance(outcome, Answer):
            if self._client is not None:
                self._client.answered += 1
            body = outcome.to_json()
            return _OK % (len(body), more, body)
        if self._client is not None:
            self._client.count(outcome)
        if more or not isinstance(outcome, TurnedAway):
            return as_bytes(error_response(outcome), more)
        if self._last_refusal[0] is not outcome:
            self._last_refusal = outcome, as_bytes(error_response(outcome))
        return self._last_refusal[1]


async def _send_with(headers: list[tuple[bytes, bytes]], send: Send, message: Message) -> None:
    if message["type"] == "http.response.start":
        message["headers"] = [*message["headers"], *headers]
    await send(message)


@lru_cache(maxsize=256)
def _shared(head: Head) -> Head:
    """Clients that ask the same get one object, which then stays in the processor's cache."""
    return head


def _head(query: Query, headers: Headers, from_peer: bool) -> Head:
    trace = tracing.context_lines(headers)
    if not from_peer:
        return Head(query, query.timeout_ms / 1000, 0.0, trace)
    if not query.via:
        raise RequestError(400, "a forwarded request must say where it has been")
    left_ms, rtt_ms = (
        number(name, headers.get(name.encode(), b"").decode("latin-1"), like="max_latency_ms")
        for name in ("x-infida-left-ms", "x-infida-rtt-ms")
    )
    return Head(query, min(query.timeout_ms, left_ms) / 1000, rtt_ms, trace)
