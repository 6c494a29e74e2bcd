"""The FastAPI service of one node: access checks, the hot routes, and the other faces."""

from importlib.metadata import version

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from infida.api import dashboard, deepstack, metrics, native, open_inference, peers
from infida.api.gateway import (
    EXTRA_HEADERS,
    HOT_PATHS,
    INTERNAL_ERROR,
    Gateway,
    as_refusal,
    send_json,
)
from infida.node.errors import RequestError

# DeepStack clients send their key in the form, so that face checks it itself.
_UNGUARDED = frozenset(
    {"/healthz", "/readyz", "/v2/health/live", "/v2/health/ready", deepstack.PATH}
)


class Service(FastAPI):
    def __init__(self, gateway: Gateway) -> None:
        super().__init__(
            title="infida",
            summary="One node of an inference delivery network.",
            version=version("infida"),
            docs_url=None,
            redoc_url=None,
            redirect_slashes=False,
            exception_handlers=dict.fromkeys(
                (RequestError, HTTPException, RequestValidationError, Exception), _as_json
            ),
        )
        self._gateway = gateway
        self.include_router(native.router(gateway))
        self.include_router(metrics.router(gateway.node))
        self.include_router(open_inference.router(gateway))
        self.include_router(deepstack.router(gateway))
        self.include_router(dashboard.router())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        gateway, path, headers = self._gateway, scope["path"], dict(scope["headers"])
        from_peer = path.startswith("/peer/")
        try:
            if from_peer:
                gateway.access.require_peer(headers)
            elif path not in _UNGUARDED:
                gateway.access.require_client(headers)
            if scope["method"] == "POST" and path in HOT_PATHS:
                answer = await gateway.infer(scope["query_string"], headers, receive, from_peer)
                return await send_json(send, 200, answer)
            face = await peers.answer(gateway, Request(scope, receive)) if from_peer else None
        except Exception as error:
            return await send_json(send, *as_refusal(error))
        return await (face or super().__call__)(scope, receive, send)


async def _as_json(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestError):
        return JSONResponse(error.body, error.status, EXTRA_HEADERS.get(error.status))
    if isinstance(error, HTTPException):
        message = (
            f"{error.detail}: {request.method} {request.scope['path']}; /docs lists the routes"
        )
        return JSONResponse({"error": message}, error.status_code, error.headers)
    if isinstance(error, RequestValidationError):
        faults = [f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors()]
        return JSONResponse({"error": "; ".join(faults)}, 400)
    return JSONResponse({"error": INTERNAL_ERROR}, 500)
