"""The ASGI application: all faces, behind the gateway."""

from collections.abc import Awaitable, Callable
from functools import cache, partial
from importlib.metadata import version

from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from infida.api.access import for_clients
from infida.api.faces import dashboard, deepstack, metrics, native, open_inference, peers
from infida.api.faces.followers import Followers
from infida.api.gateway import PEER_PREFIX, Gateway
from infida.api.responses import INTERNAL_ERROR, error_response
from infida.node.config.follower import NETWORK_ROUTE
from infida.node.exchange.errors import RequestError

_FACES = (native, metrics, open_inference, deepstack, dashboard)


def create_app(gateway: Gateway) -> ASGIApp:
    # The routed app is built on first use. A rehearsal has a thousand nodes, and never needs it.
    access, routed = gateway.access, cache(partial(_routed_app, gateway))
    followers = Followers(gateway)

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        respond: Callable[[Request], Awaitable[Response]]
        if (scope["method"], scope["path"]) == ("GET", NETWORK_ROUTE):
            check, respond = access.check_follower_route, followers.respond
        elif scope["path"].startswith(PEER_PREFIX):
            check, respond = access.check_peer_route, partial(peers.respond, gateway)
        elif (scope["method"], scope["path"]) == ("POST", "/infer"):
            # This makes the same call as the route. FastAPI's router would add half to its cost.
            check = access.check_inference
            respond = partial(gateway.infer, read=partial(native.read, gateway))
        else:
            return await routed()(scope, receive, send)
        try:
            check(scope)
        except RequestError as error:
            response = gateway.refusal(error)
        else:
            response = await respond(Request(scope, receive))
        return await response(scope, receive, send)

    return partial(gateway.guard, app)


def _routed_app(gateway: Gateway) -> ASGIApp:
    access = gateway.access

    async def check_access(request: Request) -> None:
        access.check_matched_route(request.scope)

    async def on_routing_error(request: Request, error: Exception) -> Response:
        # Without the key, a caller does not learn which routes exist.
        try:
            await check_access(request)
        except RequestError as refusal:
            error = refusal
        return await _on_error(request, error)

    public = FastAPI(
        title="infida",
        summary="One node of an inference delivery network.",
        version=version("infida"),
        dependencies=[Depends(check_access)],
        # FastAPI's own routes would skip the dependencies.
        openapi_url=None,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        # The URL is relative, so that the API page works under a proxy's path prefix.
        servers=[{"url": "."}],
        exception_handlers={
            RequestError: _on_error,
            HTTPException: on_routing_error,
            Exception: _on_error,
        },
    )
    for face in _FACES:
        public.include_router(face.router(gateway))

    @public.get("/openapi.json", include_in_schema=False)
    @for_clients
    async def openapi() -> Response:
        return JSONResponse(public.openapi())

    return public


async def _on_error(request: Request, error: Exception) -> Response:
    if not isinstance(error, HTTPException):
        # Starlette raises any other exception again, and uvicorn logs it.
        return error_response(error if isinstance(error, RequestError) else INTERNAL_ERROR)
    message = f"{error.detail}: {request.method} {request.scope['path']}; /docs lists the routes"
    response = error_response(RequestError(error.status_code, message))
    response.headers.update(error.headers or {})
    if "GET" in response.headers.get("allow", ""):
        response.headers["allow"] += ", HEAD"
    return response
