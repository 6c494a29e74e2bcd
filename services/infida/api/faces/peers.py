"""The routes that only other nodes use. They are called often, so they skip FastAPI's router."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import orjson
from pydantic import ValidationError
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.types import Message, Receive, Scope, Send

from infida.api.access import caller_of
from infida.api.gateway import Call, Gateway
from infida.api.keys import signed_statuses
from infida.api.keys.node_rights import NodeRights
from infida.api.parameters import number, parse_query
from infida.api.responses import json_response
from infida.api.uploads import Upload
from infida.node.audits.runs import SECONDS
from infida.node.audits.trips import FINDINGS
from infida.node.exchange.errors import RequestError
from infida.node.peers.wire import (
    DIGEST_HEADER,
    MAX_CONTROL_BYTES,
    PROBE_BATCH,
    REPLIES,
    RHYTHM_HEADER,
    Watched,
)
from infida.node.status.messages import ASKED_STATUSES, QUESTION, SUMMARIES, pack, unpack
from infida_base.errors import InputError

_MODELS = "/peer/models/"
_T = TypeVar("_T")


async def _read_forwarded(request: Request, upload: Upload) -> Call:
    return Call(parse_query(request.scope["query_string"], True), await upload.body())


async def _audit(gateway: Gateway, request: Request) -> Response:
    query = caller_of(request.scope).checked(parse_query(request.scope["query_string"], True))
    if not query.via:
        raise RequestError(400, "an audit must say where it has been")
    seconds = number("seconds", request.query_params.get("seconds"), like="max_latency_ms")
    upload, runs = gateway.admit(request), gateway.node.audit_runs
    try:
        image = await upload.body()
    finally:
        # A node that stops does not wait for audits.
        upload.request.leave(None)
    variants = request.query_params.getlist("variant")
    findings = await runs.audit(query, variants, image, min(seconds, SECONDS))
    return json_response(FINDINGS.dump_json(findings))


async def _advert(gateway: Gateway, request: Request) -> Response:
    since = request.scope["query_string"].removeprefix(b"since=")[:100].decode("latin-1")
    fleet, rhythm = gateway.fleet, request.headers.get(RHYTHM_HEADER, "")

    def wishes() -> tuple[Watched | None, dict[str, float]]:
        # Only an earlier release gives no rhythm.
        wanted_statuses = {} if rhythm else fleet.below.wanted_statuses()
        return fleet.watch.current, wanted_statuses

    return json_response(await gateway.node.adverts.after(since, rhythm, wishes))


async def _probes(gateway: Gateway, request: Request) -> Response:
    batch = await _control_message(gateway, request, PROBE_BATCH.validate_json)
    _rights(request).check_acts_for(probe.entry for probe in batch.probes)
    return json_response(REPLIES.dump_json(await gateway.node.slots.answer(batch)))


async def _summaries(gateway: Gateway, request: Request) -> Response:
    summaries = await _control_message(gateway, request, partial(unpack, SUMMARIES))
    rights, keys = _rights(request), gateway.access.nodes
    rights.check_acts_for(summaries.nodes)
    told = summaries.carried if rights.may_speak_for_all() else {}
    carried = told | signed_statuses.verified(keys, summaries.signed)
    receipt = gateway.fleet.below.receive(replace(summaries, carried=carried))
    nonce = keys.nonces.current() if receipt.carry else None
    return json_response(orjson.dumps(replace(receipt, nonce=nonce)))


async def _view(gateway: Gateway, request: Request) -> Response:
    question = await _control_message(gateway, request, partial(unpack, QUESTION))
    return Response(pack(await gateway.fleet.view(question)), media_type="application/zlib")


async def _statuses(gateway: Gateway, request: Request) -> Response:
    statuses = await _control_message(gateway, request, ASKED_STATUSES.validate_json)
    _rights(request).check_acts_for(statuses)
    gateway.fleet.below.receive_asked(statuses)
    return json_response(b"{}")


async def _control_message(gateway: Gateway, request: Request, read: Callable[[bytes], _T]) -> _T:
    upload = gateway.admit(request)
    try:
        return read(await upload.body(MAX_CONTROL_BYTES))
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise RequestError(400, f"bad control message: {place}: {fault['msg']}") from error
    finally:
        upload.request.leave(None)


async def _status(gateway: Gateway, request: Request) -> Response:
    status, nonce = gateway.fleet.own.status(), request.query_params.get("nonce", "")
    if signed := signed_statuses.signed(gateway.access.nodes, status, nonce):
        status["signed"] = signed
    return json_response(orjson.dumps(status))


async def _model(gateway: Gateway, request: Request) -> Response:
    node, key = gateway.node, request.scope["path"].removeprefix(_MODELS)
    _rights(request).check_model(key)
    try:
        found = await node.runtime.model_file(node.network, key)
    except InputError as error:
        raise RequestError(503, str(error)) from error
    if found is None:
        raise RequestError(404, f"no node from {node.name} up has that model file")
    path, digest = found
    return _ModelFile(gateway, path, digest)


class _RightsLost(Exception):
    pass


class _ModelFile(FileResponse):
    """Sends a model file, and stops if the caller loses its rights.

    On a slow link, a download takes long enough for that to happen.
    """

    def __init__(self, gateway: Gateway, path: Path, digest: str) -> None:
        super().__init__(path, headers={DIGEST_HEADER: digest})
        self._access = gateway.access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_while_allowed(message: Message) -> None:
            if message["type"] == "http.response.body" and not self._access.is_still_a_peer(scope):
                raise _RightsLost
            await send(message)

        try:
            await super().__call__(scope, receive, send_while_allowed)
        except* _RightsLost:
            pass  # uvicorn closes the connection of a response that was not finished.


def _rights(request: Request) -> NodeRights:
    rights = caller_of(request.scope).node
    assert rights is not None
    return rights


_ROUTES: dict[tuple[str, str], Callable[[Gateway, Request], Awaitable[Response]]] = {
    ("POST", "/peer/infer"): lambda gateway, request: gateway.infer(request, _read_forwarded),
    ("POST", "/peer/audit"): _audit,
    ("GET", "/peer/advert"): _advert,
    ("POST", "/peer/probes"): _probes,
    ("GET", "/peer/status"): _status,
    ("POST", "/peer/statuses"): _statuses,
    ("POST", "/peer/summaries"): _summaries,
    ("POST", "/peer/view"): _view,
    ("GET", _MODELS): _model,
}


async def respond(gateway: Gateway, request: Request) -> Response:
    path = request.scope["path"]
    route = _ROUTES.get((request.method, _MODELS if path.startswith(_MODELS) else path))
    try:
        if route is None:
            raise RequestError(404, f"there is no peer route {request.method} {path}")
        return await route(gateway, request)
    except Exception as error:
        return gateway.refusal(error)
