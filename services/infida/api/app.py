"""The ASGI application: all faces, behind the gateway."""

from functools import partial
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from infida.api.access import PEER_PREFIX
from infida.api.faces import dashboard, deepstack, metrics, native, open_inference, peers
from infida.api.gateway import Gateway
from infida.api.responses import INTERNAL_ERROR, error_response
from infida.node.errors import RequestError

_FACES = (native, metrics, open_inference, deepstack, dashboard)


def create_app(gateway: Gateway) -> ASGIApp:
    public = FastAPI(
        title="infida",
        summary="One node of an inference delivery network.",
        version=version("infida"),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        # Relative, so that the API page works under a proxy's path prefix.
        servers=[{"url": "."}],
        exception_handlers=dict.fromkeys((RequestError, HTTPException, Exception), _on_error),
    )
    for face in _FACES:
        public.include_router(face.router(gateway))

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"].startswith(PEER_PREFIX):
            response = await peers.respond(gateway, Request(scope, receive))
        elif (scope["method"], scope["path"]) == ("POST", "/infer"):
            # The same call as its route makes. FastAPI's router would add half to its cost.
            response = await gateway.infer(Request(scope, receive), native.read)
        else:
            return await public(scope, receive, send)
        return await response(scope, receive, send)

    return partial(gateway.guard, app)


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
