"""The routes that only other nodes use. `Service` has checked the peer secret."""

from collections.abc import Awaitable, Callable

import orjson
from pydantic import ValidationError
from starlette.requests import Request
from starlette.responses import FileResponse, Response

from infida.api.gateway import Gateway
from infida.api.uploads import read_body
from infida.node import reports
from infida.node.errors import RequestError
from infida.node.wire import DIGEST_HEADER, MAX_CONTROL_BYTES, PROBE_BATCH, REPLIES
from infida_models.errors import InputError

_MODELS = "/peer/models/"


def _json(body: bytes) -> Response:
    return Response(body, media_type="application/json")


async def _advert(gateway: Gateway, request: Request) -> Response:
    since = request.scope["query_string"].removeprefix(b"since=")[:100].decode("latin-1")
    return _json(await gateway.node.adverts.after(since))


async def _probes(gateway: Gateway, request: Request) -> Response:
    with gateway.admit(from_peer=True) as ticket:
        headers = dict(request.scope["headers"])
        body = await read_body(ticket, headers, request.receive, MAX_CONTROL_BYTES)
    try:
        batch = PROBE_BATCH.validate_json(body)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise RequestError(400, f"bad control message: {place}: {fault['msg']}") from error
    return _json(REPLIES.dump_json(await gateway.node.slots.answer(batch)))


async def _status(gateway: Gateway, request: Request) -> Response:
    return _json(orjson.dumps(reports.own_status(gateway.node)))


async def _model(gateway: Gateway, request: Request) -> Response:
    node, key = gateway.node, request.scope["path"].removeprefix(_MODELS)
    try:
        found = await node.runtime.model_file(node.network, key)
    except InputError as error:
        raise RequestError(503, str(error)) from error
    if found is None:
        raise RequestError(404, f"no node from {node.name} up has that model file")
    path, digest = found
    return FileResponse(path, headers={DIGEST_HEADER: digest})


_ROUTES: dict[tuple[str, str], Callable[[Gateway, Request], Awaitable[Response]]] = {
    ("GET", "/peer/advert"): _advert,
    ("POST", "/peer/probes"): _probes,
    ("GET", "/peer/status"): _status,
    ("GET", _MODELS): _model,
}


async def answer(gateway: Gateway, request: Request) -> Response:
    path = request.scope["path"]
    route = _ROUTES.get((request.method, _MODELS if path.startswith(_MODELS) else path))
    if route is None:
        raise RequestError(404, f"there is no peer route {request.method} {path}")
    return await route(gateway, request)
