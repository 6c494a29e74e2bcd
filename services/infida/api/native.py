"""The node's own routes: inference, allocation, the network and health."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from infida.api import schemas
from infida.api.gateway import Gateway
from infida.node import reports
from infida.node.errors import RequestError

_FILE = {"type": "string", "format": "binary"}
_IMAGE_BODY = {
    "required": True,
    "content": {
        "multipart/form-data": {
            "schema": {"type": "object", "properties": {"image": _FILE}, "required": ["image"]}
        },
        "application/octet-stream": {"schema": _FILE},
    },
}


def router(gateway: Gateway) -> APIRouter:
    node, routes = gateway.node, APIRouter(tags=["infida"])
    network_status = reports.NetworkStatus(node)

    @routes.post(
        "/infer",
        response_model=schemas.Inference,
        responses=schemas.INFERENCE_ERRORS,
        openapi_extra={"requestBody": _IMAGE_BODY},
    )
    async def infer(
        request: Request,
        task: Annotated[str | None, Query(description="By default the first task")] = None,
        min_score: Annotated[float, Query(ge=0, le=1, description="Drop weaker results")] = 0.25,
        min_accuracy: Annotated[
            float, Query(ge=0, le=100, description="Use no model that is less accurate")
        ] = 0,
        max_latency_ms: Annotated[
            float | None, Query(ge=0, le=1e9, description="Use no model expected to take longer")
        ] = None,
        timeout_ms: Annotated[
            float, Query(ge=1000, le=60_000, description="Give up after this long")
        ] = 10_000,
        explain: Annotated[bool, Query(description="Say why this model won")] = False,
    ) -> Any:
        """Run one image through the best model on the path, here or upstream."""
        # The signature documents the route. `Service` makes this same call ahead of the router.
        scope = request.scope
        headers = dict(scope["headers"])
        return await gateway.infer(scope["query_string"], headers, request.receive, False)

    @routes.get("/allocation", response_model=schemas.Allocation)
    async def allocation() -> Any:
        """What this node holds, and what its policy leans towards."""
        return reports.allocation(node)

    @routes.get("/network")
    async def network() -> dict[str, Any]:
        """The nodes with their URLs, the links, and the tasks with their paths from here."""
        return reports.description(node)

    @routes.get("/status")
    async def status() -> Response:
        """Every node's health, models and recent traffic, as far as this node can reach them."""
        return Response(await network_status.json(), media_type="application/json")

    @routes.get("/healthz")
    async def healthz() -> dict[str, str]:
        """200 as long as the process answers."""
        return {"status": "ok"}

    @routes.get("/readyz", responses=schemas.errors({503: "Starting, stopping or cut off"}))
    async def readyz() -> dict[str, str]:
        """200 while the node should be sent requests."""
        require_ready(gateway)
        return {"status": "ready"}

    return routes


def require_ready(gateway: Gateway) -> None:
    if reason := gateway.node.not_ready():
        raise RequestError(503, reason)
